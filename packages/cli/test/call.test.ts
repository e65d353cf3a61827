import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { join } from "node:path"
import { cppPeers, startPeer } from "../../../test/interop/peers.ts"
import { startScript } from "../../../test/support/child.ts"
import { uniqueName } from "../../../test/support/resources.ts"
import { hasTool } from "../../../test/support/tools.ts"
import { cli, cliFromSource, lastJson, longTimeout, root, run, scratchFolder, sweepAfter } from "./support.ts"

const folder = scratchFolder()
const protocol = join(import.meta.dirname, "programs/protocol.ts")
const peerSchema = join(root, "interop/src/peer.capnp")

describe.concurrent("call", longTimeout, () => {
  it.live("talks to a server whose type is an Effect Schema", () =>
    Effect.gen(function* () {
      const app = yield* sweepAfter(folder)
      const server = yield* startScript(new URL("programs/greeter.ts", import.meta.url), [app, folder])
      yield* server.next
      const call = (request: object, ...flags: Array<string>) =>
        Effect.promise(() =>
          cliFromSource(["call", app, protocol, "Body", JSON.stringify(request), "--run-directory", folder, ...flags]),
        )

      const answered = yield* call({ _tag: "Greet", name: "Ada\u009b" }, "--json")
      expect(answered.stdout).toBe(
        '{"_tag":"Greeting","text":"Hello, Ada\\u009b","bytes":"AQID","count":"1152921504606846976"}\n',
      )

      const sent = yield* call({ _tag: "Note", text: "a" }, "--no-response", "--as", "tool")
      expect([sent, yield* server.next]).toEqual([
        { status: 0, stdout: "", stderr: "" },
        { note: "a", from: "tool" },
      ])

      const ignored = yield* call({ _tag: "Note", text: "b" }, "--timeout", "0.2")
      expect(ignored).toMatchObject({ status: 1, stderr: expect.stringContaining("did not answer in 0.2 s") })

      const greet = '{"_tag": "Greet", "name": "Zoë"}'
      const piped = (input: Uint8Array) =>
        Effect.promise(() => cliFromSource(["call", app, protocol, "Body", "--run-directory", folder], input))
      for (const input of [Buffer.from(`\uFEFF${greet}`, "utf16le"), Buffer.from(greet, "utf16le").swap16()]) {
        expect((yield* piped(input)).stdout).toContain("Hello, Zoë")
      }
      for (const refused of [
        yield* piped(Buffer.from(greet, "latin1")),
        yield* call({ _tag: "Greet", name: "\uFFFD" }),
      ]) {
        expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("not valid UTF-8") })
      }

      const wrong = yield* call({ _tag: "Greet", name: 1 })
      expect(wrong).toMatchObject({ status: 1, stderr: expect.stringMatching(/^.*does not fit its type.*name.*\n$/) })
    }),
  )

  describe.skipIf(!hasTool("capnp", "capnproto"))("with a .capnp file", () => {
    for (const side of cppPeers === undefined ? (["effect-ipc"] as const) : (["effect-ipc", "C++"] as const)) {
      it.live(`takes the request from standard input, to a server in ${side}`, () =>
        Effect.gen(function* () {
          const app = yield* sweepAfter(folder)
          const args = ["server", `serverApp=${app}`, `runDir=${folder}`, "otherExec=caller"]
          yield* (yield* startPeer(side, "session", args, "session_peer_heap_socket")).next
          const result = yield* run(
            ["call", app, peerSchema, "Body", "--run-directory", folder, "--as", "peerCli", "--json"],
            { input: '{"request": {"number": "7", "text": "hi"}}', argv0: "caller" },
          )
          expect(lastJson(result)).toMatchObject({ reply: { number: "7", text: "hi" } })
        }),
      )
    }

    it("says in one line that no such server runs", async () => {
      const args = ["call", uniqueName(), peerSchema, "Body", '{"release": null}', "--run-directory", folder]
      expect(await cli(args)).toEqual({ status: 1, stdout: "", stderr: expect.stringMatching(/^.*no PID file.*\n$/) })
    })
  })
})
