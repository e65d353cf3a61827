import { native } from "#native"
import { errno } from "#core/internal"
import { readFileSync } from "node:fs"
import type { Shape } from "./Handle.ts"

/** What the kernel charges for a message besides its bytes, on 64-bit machines. */
const MESSAGE_OVERHEAD = 96
const HARD_DEPTH = 65_536
const HARD_MESSAGE_SIZE = 16 * 1024 * 1024

const numberIn = (path: string, pattern: RegExp): number => {
  try {
    return Number(pattern.exec(readFileSync(path, "utf8"))?.[1])
  } catch {
    return Number.NaN
  }
}

const setting = (name: string): number => numberIn(`/proc/sys/fs/mqueue/${name}`, /(\d+)/)

const overSetting = (field: string, value: number, name: string, ceiling: number): string | undefined => {
  if (!(value > setting(name))) return undefined
  const remedy = value > ceiling ? `it cannot pass ${ceiling}, so` : "raise it with sysctl, or"
  return `${field} is ${value}, and fs.mqueue.${name} is ${setting(name)}; ${remedy} use a bipc queue`
}

const hasSpareDescriptor = (): boolean => {
  const fd = native.createMemfd("probe", 0)
  return fd >= 0 && native.close(fd) === 0
}

/** Which limit made `mq_open` fail, since its errno does not say. */
export const exceededLimit = (error: number, { depth, messageSize }: Shape): string | undefined => {
  if (error === errno.EINVAL) {
    const excesses = [
      overSetting("depth", depth, "msg_max", HARD_DEPTH),
      overSetting("messageSize", messageSize, "msgsize_max", HARD_MESSAGE_SIZE),
    ]
    return excesses.filter((excess) => excess !== undefined).join("; ") || undefined
  }
  if (error === errno.ENOSPC) {
    return `one more queue would pass fs.mqueue.queues_max, which is ${setting("queues_max")}; raise it, or remove some`
  }
  if (error !== errno.EMFILE || !hasSpareDescriptor()) return undefined
  const limit = numberIn("/proc/self/limits", /^Max msgqueue size\s+(\d+)/m)
  return (
    `${depth} messages of ${messageSize} bytes need about ${depth * (messageSize + MESSAGE_OVERHEAD)} bytes, and ` +
    `RLIMIT_MSGQUEUE allows ${limit} for all of this user's queues; raise it with \`ulimit -q\`, or use a bipc queue`
  )
}
