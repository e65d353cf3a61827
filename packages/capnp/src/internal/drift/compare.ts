// Finds what a receiver would misread in a sender's messages. Fields are matched by where they lie. A name that differs
// there is a renaming, unless one of the two names lies elsewhere on the other side.
import { isSameDefault } from "./defaults.ts"
import { type Description, type Slot, storedOf, type TypeRef } from "./Description.ts"
import { Names, numbering, type Views } from "./names.ts"
import {
  allPlaces,
  type Case,
  isPointer,
  isUnion,
  keyOf,
  overlap,
  type Place,
  type PlacedSlot,
  type PlacedUnion,
  placeSlot,
  placesOf,
} from "./places.ts"
import { shown, spellPlace } from "./views.ts"

export interface Finding extends Views {
  readonly field: string
}

/** What comparing some fields found, and the structs that they lead to. */
export class Outcome {
  readonly findings: Array<Finding> = []
  readonly links: Array<{ readonly field: string; readonly to: Outcome }> = []
}

export class TooComplex extends Error {}

/** A peer's description cannot make a comparison take more than about a second. */
const MAX_STEPS = 2 ** 21

const isStruct = (type: TypeRef): type is { readonly struct: number } => typeof type === "object" && "struct" in type

const meaningOf = (type: TypeRef): string | undefined =>
  typeof type === "object" && "meaning" in type ? type.meaning : undefined

const isBytes = (type: TypeRef): boolean =>
  type === "Data" || (typeof type === "object" && "list" in type && type.list === "UInt8")

const takesNoRoom = (type: TypeRef): boolean => type === "Void" || (typeof type === "object" && "constant" in type)

const layoutOf = (type: TypeRef): TypeRef => (type === "SafeInt" ? "Int64" : type)

/** Struct types are compared in turn from a queue, since they may hold each other. */
export class Comparison {
  readonly #sender: Description
  readonly #receiver: Description
  readonly #pairs = new Map<string, Outcome>()
  readonly #queue: Array<() => void> = []
  /** The members of the sender's root union. */
  readonly #members = new Map<Case, Outcome>()
  #steps = 0

  constructor(sender: Description, receiver: Description) {
    this.#sender = sender
    this.#receiver = receiver
  }

  /** Throws `TooComplex` once there has been too much work. */
  step(count: number): void {
    if ((this.#steps += count) > MAX_STEPS) throw new TooComplex()
  }

  /** The outcome for the root's fields outside its union, and one for each of the sender's members of it. */
  run(): { readonly common: Outcome; readonly members: ReadonlyMap<Case, Outcome>; readonly all: Array<Outcome> } {
    const common = new Outcome()
    const members = this.#members
    const sent = placesOf(this.#sender.structs[0]!, this.#sender)
    for (const place of sent) {
      if (isUnion(place) && place.name === "") for (const member of place.cases) members.set(member, new Outcome())
    }
    this.#places(sent, placesOf(this.#receiver.structs[0]!, this.#receiver), common)
    for (const compare of this.#queue) compare()
    return { common, members, all: [common, ...members.values(), ...this.#pairs.values()] }
  }

  #clash(sent: Place, expected: Place, outcome: Outcome): void {
    const sender = spellPlace(sent, this.#sender)
    outcome.findings.push({ field: sent.name || expected.name, sender, receiver: spellPlace(expected, this.#receiver) })
  }

  #overlapping(place: Place, others: ReadonlyArray<Place>): Place | undefined {
    this.step(others.length)
    return others.find((other) => overlap(place, other))
  }

  #places(sent: ReadonlyArray<Place>, declared: ReadonlyArray<Place>, outcome: Outcome): void {
    const expected = this.#dissolveNewUnions(declared, new Set(sent.filter(isUnion).map(keyOf)))
    this.step(sent.length + expected.length)
    const sentByName = new Names(sent, ({ name }) => name)
    const expectedByName = new Names(expected, ({ name }) => name)
    const takingRoom = (places: ReadonlyArray<Place>): Array<Place> =>
      places.filter(({ section }) => section !== "none")
    const unmatched = new Map(takingRoom(expected).map((place) => [keyOf(place), place]))
    const unread: Array<Place> = []
    const before = outcome.findings.length
    for (const place of sent) {
      const there = unmatched.get(keyOf(place))
      unmatched.delete(keyOf(place))
      const namesake = there?.name === place.name ? there : expectedByName.namesakeOf(place.name, sentByName)
      const theirNamesake =
        there === undefined || there === namesake ? place : sentByName.namesakeOf(there.name, expectedByName)
      if (namesake !== undefined && keyOf(namesake) !== keyOf(place)) this.#clash(place, there ?? namesake, outcome)
      else if (there === undefined) unread.push(place)
      else if ((theirNamesake ?? place) !== place) this.#clash(place, there, outcome)
      else if (isUnion(place) && isUnion(there)) this.#unions(place, there, sent, expected, outcome)
      else if (isUnion(place) || isUnion(there)) this.#clash(place, there, outcome)
      else this.#slots(place, there, outcome)
    }
    if (outcome.findings.length === before)
      this.#leftOver(takingRoom(unread), [...unmatched.values()], takingRoom(expected), outcome)
  }

  /** A union that the sender does not have reads as its first member, which may be a field that the sender has. */
  #dissolveNewUnions(places: ReadonlyArray<Place>, sentUnions: ReadonlySet<string>): Array<Place> {
    return places.flatMap((place) =>
      isUnion(place) && !sentUnions.has(keyOf(place))
        ? [place, ...this.#dissolveNewUnions(place.cases[0]!.places, sentUnions)]
        : place,
    )
  }

  /** Fields were appended if only one side has more. If both have, each put its own after the ones that they share. */
  #leftOver(
    unread: ReadonlyArray<Place>,
    unwritten: ReadonlyArray<Place>,
    expected: ReadonlyArray<Place>,
    outcome: Outcome,
  ): void {
    for (const place of allPlaces(unread)) {
      const there = this.#overlapping(place, expected)
      if (there !== undefined) return this.#clash(place, there, outcome)
    }
    if (unread.length > 0 && unwritten.length > 0) this.#clash(unread[0]!, unwritten[0]!, outcome)
  }

  #unions(
    sent: PlacedUnion,
    expected: PlacedUnion,
    besideSent: ReadonlyArray<Place>,
    besideExpected: ReadonlyArray<Place>,
    outer: Outcome,
  ): void {
    this.step(sent.cases.length + expected.cases.length)
    const labelsOf = ({ cases }: PlacedUnion): Array<string> => cases.map(({ label }) => label)
    const misnumbered = numbering(labelsOf(sent), labelsOf(expected), "member")
    sent.cases.forEach((member, tag) => {
      const outcome = this.#members.get(member) ?? outer
      const before = outcome.findings.length
      const wrong = misnumbered(tag)
      const theirs = expected.cases[tag]
      if (wrong !== undefined) outcome.findings.push({ field: member.name, ...wrong })
      else if (theirs !== undefined) this.#cases(member, theirs, outcome)
      if (outcome.findings.length > before) return
      // Neither side's member may lie on a field that the other has outside the union.
      for (const place of allPlaces(member.places)) {
        const there = this.#overlapping(place, besideExpected)
        if (there !== undefined) return this.#clash(place, there, outcome)
      }
      for (const place of allPlaces(theirs?.places ?? [])) {
        const there = this.#overlapping(place, besideSent)
        if (there !== undefined) return this.#clash(there, place, outcome)
      }
    })
  }

  #cases(sent: Case, expected: Case, outcome: Outcome): void {
    if (sent.only === undefined || expected.only === undefined) {
      // Names count from the member, which may itself have been renamed.
      const renamed = (place: Place): Place => ({ ...place, name: sent.name + place.name.slice(expected.name.length) })
      const asField = ({ only, places }: Case): ReadonlyArray<Place> =>
        only === undefined ? places : [{ ...only, name: "" }]
      const fields = expected.only === undefined ? expected.places.map(renamed) : asField(expected)
      this.#places(asField(sent), fields, outcome)
    } else if (keyOf(sent.only) === keyOf(expected.only)) this.#slots(sent.only, expected.only, outcome)
    else this.#clash(sent.only, expected.only, outcome)
  }

  #slots(sent: PlacedSlot, expected: PlacedSlot, outcome: Outcome): void {
    if (!this.#types(sent.slot.type, expected.slot.type, sent.name, outcome))
      return this.#clash(sent, expected, outcome)
    if (this.#isSameDefault(sent.slot, expected.slot)) return
    const view = ({ default: value, type }: Slot): string => {
      if (value === undefined) return "no default"
      return isPointer(type) && type !== "Text" ? "a default of its own" : `the default ${shown(value)}`
    }
    outcome.findings.push({ field: sent.name, sender: view(sent.slot), receiver: view(expected.slot) })
  }

  #isSameDefault({ default: sent, type }: Slot, { default: expected }: Slot): boolean {
    if (sent === expected) return true
    if (sent === undefined || expected === undefined || !isPointer(type) || type === "Text") return false
    this.step(sent.length + expected.length)
    return isSameDefault(sent, expected)
  }

  /** False if they are different types. What differs within them goes to `outcome`. */
  #types(sentType: TypeRef, expectedType: TypeRef, field: string, outcome: Outcome): boolean {
    const haveMeanings = this.#sender.fromSchema && this.#receiver.fromSchema
    if (haveMeanings && meaningOf(sentType) !== meaningOf(expectedType)) return false
    const sent = storedOf(sentType)
    const expected = storedOf(expectedType)
    if (sent === "AnyPointer" || expected === "AnyPointer") return isPointer(sent) && isPointer(expected)
    if ((isBytes(sent) && isBytes(expected)) || (takesNoRoom(sent) && takesNoRoom(expected))) return true
    if (typeof sent === "string" || typeof expected === "string") return layoutOf(sent) === layoutOf(expected)
    if ("list" in sent && "list" in expected) return this.#elements(sent.list, expected.list, `${field}[]`, outcome)
    if ("enum" in sent && "enum" in expected) this.#enums(sent.enum, expected.enum, field, outcome)
    else if ("struct" in sent && "struct" in expected) this.#structs(sent, expected, field, outcome)
    else return false
    return true
  }

  /** A list of scalars or pointers can be read as a list of structs whose first field is one, and the reverse. */
  #elements(sent: TypeRef, expected: TypeRef, field: string, outcome: Outcome): boolean {
    const isPlainStruct = (type: TypeRef, { structs }: Description): boolean =>
      isStruct(type) && structs[type.struct]!.transparent !== true
    const canBeField = (type: TypeRef): boolean => type !== "Bool" && !isStruct(storedOf(type))
    const isUpgrade =
      (isPlainStruct(sent, this.#sender) && canBeField(expected)) ||
      (isPlainStruct(expected, this.#receiver) && canBeField(sent))
    if (isUpgrade) this.#structs(sent, expected, field, outcome)
    // Structs lie in a list, and not behind its pointers.
    else if (isStruct(storedOf(sent)) !== isStruct(storedOf(expected))) return false
    return isUpgrade || this.#types(sent, expected, field, outcome)
  }

  #link(key: string, field: string, from: Outcome, compare: (outcome: Outcome) => void): void {
    this.step(1)
    let to = this.#pairs.get(key)
    if (to === undefined) {
      const outcome = (to = new Outcome())
      this.#pairs.set(key, outcome)
      this.#queue.push(() => compare(outcome))
    }
    from.links.push({ field, to })
  }

  #enums(sentIndex: number, expectedIndex: number, field: string, from: Outcome): void {
    this.#link(`enums ${sentIndex} ${expectedIndex}`, field, from, (outcome) => {
      const sent = this.#sender.enums[sentIndex]!
      const expected = this.#receiver.enums[expectedIndex]!
      this.step(sent.length + expected.length)
      const misnumbered = numbering(sent, expected, "enumerant")
      const wrong = sent.map((_, number) => misnumbered(number)).find((each) => each !== undefined)
      if (wrong !== undefined) outcome.findings.push({ field: "", ...wrong })
    })
  }

  /** A type that is no struct stands for a struct with that one field. */
  #structs(sent: TypeRef, expected: TypeRef, field: string, from: Outcome): void {
    const placesIn = (type: TypeRef, description: Description): Array<Place> => {
      if (!isStruct(type)) return [placeSlot({ name: "", type, offset: 0 }, "")]
      const places = placesOf(description.structs[type.struct]!, description)
      this.step(allPlaces(places).reduce((sum, { name }) => sum + 1 + (name.length >> 5), 0))
      return places
    }
    this.#link(JSON.stringify([sent, expected]), field, from, (outcome) =>
      this.#places(placesIn(sent, this.#sender), placesIn(expected, this.#receiver), outcome),
    )
  }
}
