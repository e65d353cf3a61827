import { Capnp, CapnpError } from "#capnp"
import { printable, quote } from "#core/text"
import * as Effect from "effect/Effect"
import { setFailed } from "../environment.ts"
import { Failure, load } from "../Failure.ts"
import { exportedTypes, isModule } from "../modules.ts"
import { type Paint, print } from "../output.ts"

export interface CompatOptions {
  readonly old: string
  readonly new: string
  readonly types: ReadonlyArray<string>
  readonly importPaths: ReadonlyArray<string>
  readonly json: boolean
}

interface Named {
  readonly name: string
  readonly type: Capnp.Any
  /** A struct's id in a `.capnp` file, which can stay as its name changes. */
  readonly id?: bigint
}

interface Problem {
  readonly type: string
  readonly kind: string | null
  readonly field: string
  readonly old: string
  readonly new: string
}

interface Report {
  readonly compatible: boolean
  readonly compared: ReadonlyArray<string>
  /** Types of the old version that the new one has no counterpart of. */
  readonly missing: ReadonlyArray<string>
  readonly mismatches: ReadonlyArray<Problem>
}

const typesIn = Effect.fnUntraced(function* (
  file: string,
  importPaths: ReadonlyArray<string>,
): Effect.fn.Return<ReadonlyArray<Named>, Error> {
  const types: ReadonlyArray<Named> = isModule(file)
    ? Array.from(yield* exportedTypes(file), ([name, type]) => ({ name, type }))
    : yield* (yield* load(() => import("#capnp/compiler"))).loadTypes(file, importPaths)
  return types.length > 0 ? types : yield* new Failure({ message: `${quote(file)} has no message type` })
})

/** A generated module exports `Outer.Inner` as `Outer_Inner`. */
const named = (types: ReadonlyArray<Named>, name: string): Named | undefined =>
  types.find((type) => type.name.replaceAll(".", "_") === name.replaceAll(".", "_"))

const required = (file: string, types: ReadonlyArray<Named>, name: string): Effect.Effect<Named, Failure> => {
  const found = named(types, name)
  if (found !== undefined) return Effect.succeed(found)
  const known = printable(types.map((type) => type.name).join(", "))
  return Effect.fail(new Failure({ message: `${quote(file)} has no message type ${quote(name)}. It has: ${known}` }))
}

/** Either version may be the sender. A field that is misread both ways is one problem. */
const problemsOf = (old: Named, now: Named): Array<Problem> => {
  const problem = ({ kind, field }: CapnpError.SchemaMismatch, oldView: string, newView: string): Problem => ({
    type: old.name,
    kind: kind ?? null,
    field,
    old: oldView,
    new: newView,
  })
  const forward = Capnp.mismatches(old.type, now.type).map((each) => problem(each, each.sender, each.receiver))
  const backward = Capnp.mismatches(now.type, old.type).map((each) => problem(each, each.receiver, each.sender))
  const isKnown = (each: Problem): boolean => forward.some((other) => other.old === each.old && other.new === each.new)
  return [...forward, ...backward.filter((each) => !isKnown(each))]
}

const render = ({ compatible, compared, missing, mismatches }: Report, paint: Paint): Array<string> => [
  ...mismatches.flatMap((each) => [
    paint("bold", `${printable(each.type)}: ${each.field}`),
    `  old: ${each.old}`,
    `  new: ${each.new}`,
  ]),
  ...missing.map((name) => `${paint("bold", printable(name))} is gone. If it was renamed, say so with --type OLD=NEW`),
  compatible
    ? `${paint("green", "Compatible")}: ${printable(compared.join(", "))}`
    : `${paint("red", "Not compatible")}. Add fields, members and enumerants at the end, and move or remove none`,
]

export const runCompat = Effect.fnUntraced(function* (options: CompatOptions) {
  const olds = yield* typesIn(options.old, options.importPaths)
  const news = yield* typesIn(options.new, options.importPaths)
  const pairs: Array<readonly [Named, Named | undefined]> = []
  for (const argument of options.types) {
    const [oldName = "", newName = oldName] = argument.split("=")
    pairs.push([yield* required(options.old, olds, oldName), yield* required(options.new, news, newName)])
  }
  if (options.types.length === 0) {
    for (const old of olds) {
      const sameId = old.id === undefined ? undefined : news.find(({ id }) => id === old.id)
      pairs.push([old, sameId ?? named(news, old.name)])
    }
  }
  const mismatches = yield* Effect.try({
    try: () => pairs.flatMap(([old, now]) => (now === undefined ? [] : problemsOf(old, now))),
    catch: (thrown) => new Failure({ message: (thrown as CapnpError.UnsupportedSchema).message }),
  })
  const namesWhere = (isThere: boolean): Array<string> =>
    pairs.filter(([, now]) => (now !== undefined) === isThere).map(([{ name }]) => name)
  const missing = namesWhere(false)
  const compatible = mismatches.length === 0 && missing.length === 0
  yield* print<Report>({ compatible, compared: namesWhere(true), missing, mismatches }, options.json, render)
  if (!compatible) yield* setFailed
})
