// What a worker's teardown does after it was terminated under a pool's lock: the mapping goes, and then a queue locks.
import { native } from "#native"
import { setTimeout as sleep } from "node:timers/promises"

const fd = native.createMemfd("pool", 4096)
const [first, second] = [0, 1].map(() => native.map(fd, 4096, 0) as ArrayBuffer)
native.lockRobust(new Uint8Array(first!), 0, 0)
native.detach(first!)
await sleep(20)
console.log(native.lockRobust(new Uint8Array(second!), 0, 0))
