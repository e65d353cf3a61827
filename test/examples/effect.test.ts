import { expect, it } from "@effect/vitest"
import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { userNode } from "../support/child.ts"

const run = (name: string) =>
  promisify(execFile)(userNode, [fileURLToPath(new URL(`../../examples/dist/${name}.js`, import.meta.url))], {
    timeout: 50_000,
  })

it("runs one RPC service over effect-ipc and over TCP", async () => {
  const images = "  dawn: 1048576 pixels of 200\n  dusk: 2097152 pixels of 50\n  noon: no such image\n"
  expect(await run("rpc")).toEqual({
    stdout: `Over effect-ipc:\n${images}  the server knows who calls: true\nOver TCP:\n${images}  the server knows who calls: false\n`,
    stderr: "",
  })
})

it("is used from plain async code, and lets the process end", async () => {
  expect(await run("plainAsync")).toEqual({ stdout: "HELLO\nInvalidArgument\n", stderr: "" })
})
