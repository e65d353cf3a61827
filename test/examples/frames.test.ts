import { expect, it } from "@effect/vitest"
import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { userNode } from "../support/child.ts"

it("streams frames to the consumers that are left after one is killed", async () => {
  const example = fileURLToPath(new URL("../../examples/dist/frames.js", import.meta.url))
  const { stderr, stdout } = await promisify(execFile)(userNode, [example, "60"])
  expect(stderr).toBe("")
  expect(stdout.trim().split("\n")).toEqual([
    expect.stringMatching(/^A consumer was gone by frame 3\d$/),
    "A consumer checked 60 frames",
    "A consumer checked 60 frames",
    expect.stringMatching(/^60 frames at \d+ a second, in ([12]?\d|3[0-3]) MiB of shared memory$/),
  ])
})
