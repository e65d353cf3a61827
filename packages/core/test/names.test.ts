import { assert, describe, it } from "@effect/vitest"
import { Option } from "effect"
import { fuzzRounds, fuzzSeed } from "../../../test/support/fuzz.ts"
import type { Random } from "../../../test/support/random.ts"
import { SharedName } from "../src/index.ts"

const textOf = (random: Random, alphabet: string, most: number) =>
  Array.from({ length: random.int(0, most) }, () => random.pick(alphabet.split(""))).join("")

describe(`SharedName (seed ${fuzzSeed})`, () => {
  it("joins with no clean-up, and prints as Flow-IPC does", () => {
    assert.strictEqual(SharedName.join("a_", "_b", 3), "a___b_3")
    assert.deepStrictEqual(["", "_a", "é"].map(SharedName.format), ["null", "2|_a", "2|é"])
    assert.deepStrictEqual(["_a", "a_", ""].map(SharedName.isAbsolute), [true, false, false])
    assert.deepStrictEqual(["_a", "a_", ""].map(SharedName.isRelative), [false, true, true])
  })

  it("splits what it joined", () => {
    for (const random of fuzzRounds(200)) {
      const parts = Array.from({ length: random.int(1, 5) }, () => textOf(random, "ab/0", 3))
      assert.deepStrictEqual(SharedName.split(SharedName.join(parts[0]!, ...parts.slice(1))), parts)
    }
  })

  it("sanitizes separators, and refuses other characters and long names", () => {
    const sanitized = (name: string) => Option.getOrUndefined(SharedName.sanitize(name))
    const most = "a".repeat(75)
    assert.deepStrictEqual(["", "/a//b_/_", most, `${most.slice(1)}__`].map(sanitized), [
      "",
      "_a_b_",
      most,
      `${most.slice(1)}_`,
    ])
    for (const name of ["a-b", "é", "a\n", `${most}a`]) assert.isUndefined(sanitized(name))
  })

  it("changes a name exactly when it is not sanitized, and keeps its letters", () => {
    for (const random of fuzzRounds(1000)) {
      const name = textOf(random, random.pick(["aZ9_", "aZ9_/", "aZ9_/. "]), random.pick([5, 100]))
      const result = Option.getOrUndefined(SharedName.sanitize(name))
      assert.strictEqual(result === name, SharedName.isSanitized(name), name)
      if (result === undefined) continue
      assert.isTrue(SharedName.isSanitized(result))
      assert.strictEqual(result.replaceAll("_", ""), name.replaceAll(/[_/]/g, ""))
    }
  })

  const server = { serverApp: "srv", serverNamespace: "42" }
  const owners: Array<[SharedName.Owner, string]> = [
    [{ type: "shm" }, "_libipc_shm_0_0_0"],
    [{ type: "mtx", serverApp: "srv" }, "_libipc_mtx_srv_0_0"],
    [{ type: "sockStmAcc", ...server }, "_libipc_sockStmAcc_srv_42_0"],
    [{ type: "bipcQ", ...server, clientApp: "cli" }, "_libipc_bipcQ_srv_42_cli_0"],
    [{ type: "posixQ", ...server, clientApp: "cli", clientNamespace: "7" }, "_libipc_posixQ_srv_42_cli_7"],
  ]

  it("makes and parses the conventional name of each scope", () => {
    for (const [owner, prefix] of owners) {
      assert.strictEqual(SharedName.conventional(owner, "c2s", 1), `${prefix}_c2s_1`)
      for (const random of fuzzRounds(20)) {
        const suffix = textOf(random, "a0_", 8)
        const parsed = SharedName.parseConventional(SharedName.conventional(owner, suffix))
        assert.deepStrictEqual(Option.getOrUndefined(parsed), { ...owner, suffix })
      }
    }
  })

  it("takes no other name for a conventional one", () => {
    for (const name of ["", "_libipc", "libipc_shm_0_0_0", "_libipc_x_0_0_0", "_libipc_shm_a_1", "_libipc_shm_a_1_b"]) {
      assert.isTrue(Option.isNone(SharedName.parseConventional(name)), name)
    }
  })
})
