// SchemaBinary reads every Duration as nanoseconds, so `Duration.seconds(3)` would not be deeply equal to what arrives.
import { SchemaNodes } from "#capnp/internal"
import { identity } from "effect/Function"
import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"
import * as SchemaTransformation from "effect/SchemaTransformation"
import type { CodecFor } from "./largeBytes.ts"
import { addingStep } from "./lastSteps.ts"

const NANOS_PER_MILLI = 1_000_000n

const inMillisIfWhole = (duration: Duration.Duration): Duration.Duration => {
  const { value } = duration
  if (value._tag !== "Nanos" || value.nanos % NANOS_PER_MILLI !== 0n) return duration
  const millis = Number(value.nanos / NANOS_PER_MILLI)
  return Number.isSafeInteger(millis) ? Duration.millis(millis) : duration
}

const rewrite = addingStep(
  ({ annotations }) => SchemaNodes.representationOf(annotations) === "effect/schema/Duration",
  SchemaTransformation.transform({ decode: inMillisIfWhole, encode: identity }),
)

export const withWholeMillis = (binary: CodecFor): CodecFor =>
  ((schema: Schema.Top): Schema.Top => {
    const ast = rewrite(schema.ast)
    return binary(ast === schema.ast ? schema : Schema.make<Schema.Top>(ast))
  }) as CodecFor
