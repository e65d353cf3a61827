// What one member shows to the others: its two files and its presence. Whatever is deleted is put back.
import { Permissions, type SessionError, type SystemError } from "#core"
import { errno, inBackground, orUndefined, ownUid, pause, retryFor, trySystem } from "#core/internal"
import {
  hasRivalClaim,
  openClaim,
  openCommonDirectory,
  type Place,
  possibleChange,
  type RunDirectory,
  statusOf,
} from "#transport/meeting"
import { Listener, type RawSocket } from "#transport/sockets"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import { randomInt } from "node:crypto"
import { unlinkSync, watch } from "node:fs"
import { type Doorbell, openDoorbell } from "./Doorbell.ts"
import { ID_BITS, type Location, removeFiles, socketPathOf, statePathOf } from "./files.ts"
import { LONGEST_RETRY_MILLIS } from "./Peer.ts"
import { anchorsOf, holdPresence } from "./presence.ts"
import { type State, StateFile } from "./StateFile.ts"

export type MeetingError = SystemError | SessionError.ResourceOwnerUnexpected

/** No app has this name, so that a semaphore's claims are never a server's rivals. */
const CLAIMANT = "_semaphore"
const CLAIM_TIMEOUT_MILLIS = 5000
const RESTORE_RETRY_MILLIS = 500

export const warn = (message: string): Effect.Effect<void> =>
  Effect.annotateLogs(Effect.logWarning(message), "component", "effect-ipc/semaphore")

export class Membership {
  readonly location: Location
  readonly id: number
  readonly state: State
  file!: StateFile
  /** The connections of other members to this one. */
  readonly doorbells = new Set<Doorbell>()
  readonly #permissions: Place["permissions"]
  readonly #directory: RunDirectory
  readonly #listener: Listener
  readonly #scope: Scope.Scope
  /** By path, the inode of each file that we made. */
  readonly #inodes = new Map<string, number | undefined>()
  #socketScope: Scope.Closeable | undefined = undefined
  /** By the group of its anchor. */
  readonly #presence = new Map<number, Scope.Closeable>()

  private constructor(place: Place, state: State, directory: RunDirectory, listener: Listener, scope: Scope.Scope) {
    this.location = { name: place.name, directory: directory.path, resource: place.resource }
    do this.id = randomInt(2 ** ID_BITS)
    while (this.#paths.some((path) => statusOf(path) !== undefined))
    this.state = state
    this.#permissions = place.permissions
    this.#directory = directory
    this.#listener = listener
    this.#scope = scope
  }

  /** Call it uninterruptibly. */
  static readonly open = Effect.fnUntraced(function* (
    place: Place,
    state: State,
  ): Effect.fn.Return<Membership, MeetingError, Scope.Scope> {
    const directory = yield* openCommonDirectory(place.runDirectory)
    // Has Node open its inotify descriptor before ours. Linux closes a dead process's descriptors from the highest down,
    // and closing that one takes some 10 ms, which would delay the word of our death.
    orUndefined(() => watch(directory.path).close())
    const listener = yield* Listener.open(place.resource)
    const scope = Scope.makeUnsafe()
    const membership = new Membership(place, state, directory, listener, scope)
    // The presence ends first, or others would take this for a member whose files were deleted.
    yield* Effect.addFinalizer(() => Effect.map(Scope.close(scope, Exit.void), () => membership.#withdraw()))
    yield* membership.#publish()
    // This removes the claims of any that were killed as they started.
    yield* Effect.ignore(hasRivalClaim({ name: CLAIMANT, uid: ownUid() }, directory.path, ""))
    return membership
  })

  /** Until the Scope closes, restores what is deleted, and calls `onChange` whenever another member may have changed. */
  serve(onChange: () => void): Effect.Effect<void, never, Scope.Scope> {
    const { resource } = this.location
    const damaged = Latch.makeUnsafe()
    const adopt = (socket: RawSocket): Effect.Effect<void, SystemError> => {
      let own: Doorbell
      const onEnd = (): void => {
        this.doorbells.delete(own)
        onChange()
      }
      return Effect.map(openDoorbell(socket, resource, onChange, onEnd), (doorbell) => {
        this.doorbells.add((own = doorbell))
        if (this.#isDamaged()) damaged.openUnsafe()
      })
    }
    // After `EMFILE` the connection is still there, so accepting again at once would be a busy loop.
    const accept = Effect.catch(this.#listener.accept(adopt), () => Effect.map(pause(LONGEST_RETRY_MILLIS), onChange))

    let lastProblem: string | undefined
    const restore = Effect.gen({ self: this }, function* () {
      // The state file is not watched, since each write to it would wake us.
      const socketChange = possibleChange([socketPathOf(this.location, this.id)], () => this.#isDamaged())
      yield* Effect.raceFirst(socketChange, damaged.await)
      damaged.closeUnsafe()
      if (!this.#isDamaged()) return
      // Lets an `rm -r` finish.
      yield* pause(10)
      yield* this.#publish()
      lastProblem = undefined
      onChange()
      yield* warn(`${resource}: its files were deleted, and are restored`)
    })
    const report = ({ message }: MeetingError): Effect.Effect<void> => {
      const isNew = message !== lastProblem
      lastProblem = message
      return Effect.andThen(isNew ? warn(`${message}. It keeps trying`) : Effect.void, pause(RESTORE_RETRY_MILLIS))
    }
    const start = (step: Effect.Effect<void>) =>
      Effect.forkScoped(inBackground(Effect.interruptible(Effect.forever(step))))
    return Effect.asVoid(Effect.andThen(start(accept), start(Effect.catch(restore, report))))
  }

  get #paths(): Array<string> {
    return [socketPathOf(this.location, this.id), statePathOf(this.location, this.id)]
  }

  #isInPlace(path: string): boolean {
    const inode = statusOf(path)?.ino
    return inode !== undefined && inode === this.#inodes.get(path)
  }

  #isDamaged(): boolean {
    return !this.#paths.every((path) => this.#isInPlace(path))
  }

  /** The socket comes first, since without it the state would pass for that of a dead member. */
  #publish(): Effect.Effect<void, MeetingError> {
    const steps = Effect.gen({ self: this }, function* () {
      yield* this.#directory.ensure
      yield* this.#listen()
      yield* trySystem(this.location.resource, () => this.#createStateFile())
      yield* this.#renewPresence()
    })
    // Another process may remove our claim as a dead one, or the default directory as its last user.
    const isPassing = (error: MeetingError): boolean => error._tag === "SystemError" && error.errno === errno.ENOENT
    return retryFor(Effect.uninterruptible(steps), CLAIM_TIMEOUT_MILLIS, isPassing)
  }

  /** Acquires in a Scope of its own, which is closed at once on a failure. */
  #acquire<E>(acquire: Effect.Effect<unknown, E, Scope.Scope>): Effect.Effect<Scope.Closeable, E> {
    const scope = Scope.forkUnsafe(this.#scope)
    return acquire.pipe(
      Scope.provide(scope),
      Effect.onError(() => Scope.close(scope, Exit.void)),
      Effect.as(scope),
    )
  }

  #listen(): Effect.Effect<void, SystemError> {
    const path = socketPathOf(this.location, this.id)
    if (this.#isInPlace(path)) return Effect.void
    const claim = openClaim({ name: CLAIMANT, path, permissions: this.#permissions }, this.#listener, new Date())
    const listen = Effect.flatMap(claim, ({ publish, status }) =>
      Effect.map(publish, () => this.#inodes.set(path, status.ino)),
    )
    return Effect.flatMap(this.#acquire(listen), (scope) => {
      const former = this.#socketScope
      this.#socketScope = scope
      return former === undefined ? Effect.void : Scope.close(former, Exit.void)
    })
  }

  #createStateFile(): void {
    const path = statePathOf(this.location, this.id)
    if (this.#isInPlace(path)) return
    orUndefined(() => unlinkSync(path))
    const former: StateFile | undefined = this.file
    const file = StateFile.create(path, Permissions.resourceMode(this.#permissions), this.state)
    former?.invalidate()
    former?.close()
    this.file = file
    this.#inodes.set(path, statusOf(path)?.ino)
  }

  /** A directory that was made again is another anchor. */
  #renewPresence(): Effect.Effect<void, SystemError> {
    return Effect.gen({ self: this }, function* () {
      const { resource } = this.location
      const anchors = yield* trySystem(resource, () => anchorsOf(this.location))
      for (const anchor of anchors.filter(({ group }) => !this.#presence.has(group))) {
        this.#presence.set(anchor.group, yield* this.#acquire(holdPresence(anchor, this.id, resource)))
      }
      for (const [group, scope] of this.#presence) {
        if (anchors.length === 0 || anchors.some((anchor) => anchor.group === group)) continue
        this.#presence.delete(group)
        yield* Scope.close(scope, Exit.void)
      }
    })
  }

  #withdraw(): void {
    removeFiles(this.location, this.id)
    this.file?.close()
    for (const doorbell of this.doorbells) doorbell.close()
  }
}
