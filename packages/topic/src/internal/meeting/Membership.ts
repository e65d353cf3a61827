// One publisher's or subscriber's socket file, from its start to its end.
//
// A newcomer puts its file in place before it looks for others, so of two that start at once, at least one sees the other.
import type { SessionError, SystemError } from "#core"
import { errno, inBackground, ownUid, pause, quote, retryFor, settle, trySystem } from "#core/internal"
import * as Meeting from "#transport/meeting"
import { closeRaw, Listener, type RawSocket } from "#transport/sockets"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { basename, join } from "node:path"
import { warn } from "../log.ts"
import { runAtOnce, runInTurns } from "../messageFile.ts"
import type { Place } from "../settings.ts"
import { removeSpool, unlink } from "../spool/folder.ts"
import { Alarm } from "./Alarm.ts"
import { type Connection, hasDied, openPort, type PipeSettings, reportCopying } from "./connections.ts"
import { DirectoryWatch, type FileListener } from "./DirectoryWatch.ts"
import * as Members from "./members.ts"
import type { AdvertisedPolicy, Member } from "./members.ts"

export type MeetingError = SystemError | SessionError.ResourceOwnerUnexpected

const CLAIM_TIMEOUT_MILLIS = 5000
/**
 * Not at once, which would keep an `rm -r` from finishing. Subscribers come first, since one that remakes the directory
 * itself knows that no publisher has been there.
 */
const LOOK_MILLIS = { subscriber: 100, publisher: 250 }
/** After `EMFILE` the connection is still there, so accepting again at once would be a busy loop. */
const ACCEPT_RETRY_MILLIS = 100

export class Membership {
  readonly id: string = Members.newId()
  /** Is told of this topic's files in the run directory, other than our own socket file. */
  onFile: FileListener = () => {}
  /** Runs when our socket file is found to have been deleted, before it is put back. */
  onDeleted: () => void = () => {}
  /** Whether connections are being accepted as they come. */
  isAccepting = false
  readonly #place: Place
  readonly #policy: AdvertisedPolicy | undefined
  readonly #directory: Meeting.RunDirectory
  readonly #path: string
  readonly #listener: Listener
  readonly #scope: Scope.Scope
  readonly #alarm = new Alarm()
  #watch!: DirectoryWatch
  #file: { readonly member: Member; readonly scope: Scope.Closeable } | undefined = undefined
  #needsLook = false
  #hasReportedStranger = false

  private constructor(
    place: Place,
    policy: AdvertisedPolicy | undefined,
    directory: Meeting.RunDirectory,
    listener: Listener,
    scope: Scope.Scope,
  ) {
    this.#place = place
    this.#policy = policy
    this.#directory = directory
    this.#path = join(directory.path, Members.fileOf(place.name, this.id, policy))
    this.#listener = listener
    this.#scope = scope
  }

  /** A publisher has no policy. */
  static readonly open = Effect.fnUntraced(function* (
    place: Place,
    policy: AdvertisedPolicy | undefined,
  ): Effect.fn.Return<Membership, MeetingError, Scope.Scope> {
    const { name, resource, runDirectory } = place
    const listener = yield* Listener.open(resource)
    const directory = yield* Meeting.openRunDirectory({ runDirectory, server: { uid: ownUid() } })
    const membership = new Membership(place, policy, directory, listener, yield* Scope.fork(yield* Effect.scope))
    const onFile: FileListener = (file) => membership.#onFile(file)
    membership.#watch = yield* DirectoryWatch.open(directory.path, !runDirectory, Members.prefixOf(name), onFile)
    yield* Effect.addFinalizer(() => membership.#withdraw())
    yield* membership.#listen()
    yield* reportCopying
    return membership
  })

  /** This member, as others see it. */
  get self(): Member {
    return this.#file!.member
  }

  /** Whether others can find it. */
  get isListed(): boolean {
    return Meeting.statusOf(this.#path)?.ino === this.self.status.ino
  }

  /** Whether `onFile` is told of each change by name. */
  get seesEachFile(): boolean {
    return this.#watch.isExact
  }

  /** The topic's members, some of which may be dead. On the way it removes what dead ones have left. */
  readonly members: Effect.Effect<Array<Member>, SystemError> = Effect.gen({ self: this }, function* () {
    const { name, resource } = this.#place
    const directory = this.#directory.path
    const here = yield* this.#watch.list([Members.prefixOf(name), Members.CLAIMS], resource)
    const elsewhere = yield* trySystem(resource, () => Members.pathsIn(this.#place, directory))
    return yield* sweep([...here.map((file) => join(directory, file)), ...elsewhere])
  })

  /** The members of the other role that this one may meet. */
  readonly counterparts: Effect.Effect<Array<Member>, SystemError> = Effect.gen({ self: this }, function* () {
    const others = (yield* this.members).filter(({ policy }) => (policy === undefined) !== (this.#policy === undefined))
    const isAllowed = ({ status }: Member): boolean => Meeting.mayMeet(this.self.status, status)
    const stranger = others.find((member) => !isAllowed(member))
    if (stranger !== undefined && !this.#hasReportedStranger) {
      this.#hasReportedStranger = true
      const remedy = "both must set permissions to meet"
      yield* warn(`${this.#place.resource} ignores ${quote(stranger.path)} of another user; ${remedy}`)
    }
    return others.filter(isAllowed)
  })

  /**
   * Until the Scope closes, runs `handle` for each connection, whose Scope is forked from `parent`. It waits for `gate`
   * before it accepts each.
   */
  serve(
    parent: Scope.Scope,
    settings: PipeSettings,
    gate: Effect.Effect<void>,
    handle: (socket: Connection, pid: number | undefined) => Effect.Effect<void, { message: string }>,
  ): Effect.Effect<void, never, Scope.Scope> {
    const { permissions, resource } = this.#place
    let lastProblem: string | undefined
    const adopt = Effect.fnUntraced(function* (socket: RawSocket) {
      lastProblem = undefined
      // The file's mode has turned away all others but root.
      if (permissions === "user" && socket.peer.uid !== ownUid()) return closeRaw(socket)
      const scope = yield* Scope.fork(parent)
      const close = Scope.close(scope, Exit.void)
      const port = yield* Effect.onError(Scope.provide(openPort(socket, resource, settings), scope), () => close)
      const handled = Effect.catch(handle({ port, scope }, socket.peer.pid), ({ message }) =>
        Effect.andThen(warn(message), close),
      )
      yield* Effect.forkIn(handled, parent, { startImmediately: true, uninterruptible: true })
    })
    const acceptOne = Effect.gen({ self: this }, function* () {
      yield* gate
      this.isAccepting = true
      const result = yield* Effect.result(this.#listener.accept(adopt))
      this.isAccepting = false
      if (result._tag === "Success") return
      if (result.failure.message !== lastProblem) yield* warn(result.failure.message)
      lastProblem = result.failure.message
      yield* pause(ACCEPT_RETRY_MILLIS)
    })
    return Effect.asVoid(Effect.forkScoped(inBackground(Effect.forever(acceptOne, { disableYield: true }))))
  }

  /** Has the `meet` of `keepUp` run soon, as after a peer's end. */
  lookSoon(): void {
    this.#needsLook = true
    this.#setAlarm()
  }

  /** Until the Scope closes, puts the file back if it is deleted, and then or after `lookSoon` runs `meet`. */
  keepUp(meet: Effect.Effect<void, SystemError>): Effect.Effect<void, never, Scope.Scope> {
    let lastProblem: string | undefined
    const look = Effect.gen({ self: this }, function* () {
      if (!this.isListed) {
        this.#needsLook = true
        this.onDeleted()
        yield* this.#listen()
        yield* warn(`${this.#place.resource}: its socket file was deleted, and is restored`)
      }
      if (!this.#needsLook) return
      this.#needsLook = false
      yield* meet
      lastProblem = undefined
    })
    const report = ({ message }: MeetingError): Effect.Effect<void> => {
      const isNew = message !== lastProblem
      lastProblem = message
      this.lookSoon()
      return isNew ? warn(`${message}. It keeps trying`) : Effect.void
    }
    const loop = Effect.forever(Effect.andThen(this.#alarm.wait, Effect.catch(look, report)), { disableYield: true })
    return Effect.asVoid(Effect.forkScoped(inBackground(loop), { startImmediately: true }))
  }

  #setAlarm(): void {
    this.#alarm.set(this.#policy === undefined ? LOOK_MILLIS.publisher : LOOK_MILLIS.subscriber)
  }

  #onFile(file: string | undefined): void {
    const isOwn = file !== undefined && this.#path.endsWith(file)
    if ((isOwn || file === undefined) && (this.#file === undefined || !this.isListed)) this.#setAlarm()
    if (!isOwn) this.onFile(file)
  }

  /** Another process may remove our claim as a dead one, or the default directory as its last user. */
  #listen(): Effect.Effect<void, MeetingError> {
    const { name: topic, permissions } = this.#place
    const path = this.#path
    const attempt = Effect.gen({ self: this }, function* () {
      yield* this.#directory.ensure
      this.#watch.renew()
      const scope = yield* Scope.fork(this.#scope)
      const claiming = Meeting.openClaim({ name: Members.CLAIMANT, path, permissions }, this.#listener, new Date())
      const { status } = yield* claiming.pipe(
        Effect.tap((claim) => claim.publish),
        Scope.provide(scope),
        Effect.onError(() => Scope.close(scope, Exit.void)),
      )
      const former = this.#file
      this.#file = { member: { topic, path, pid: process.pid, id: this.id, policy: this.#policy, status }, scope }
      if (former !== undefined) yield* Effect.forkIn(inBackground(this.#retire(former.scope)), this.#scope)
    })
    const isPassing = (error: MeetingError): boolean => error._tag === "SystemError" && error.errno === errno.ENOENT
    return retryFor(Effect.uninterruptible(attempt), CLAIM_TIMEOUT_MILLIS, isPassing)
  }

  /** Closes a socket whose file was deleted, once the connections that were waiting in it have been accepted. */
  #retire(scope: Scope.Closeable): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      do yield* Effect.andThen(pause(LOOK_MILLIS.publisher), settle)
      while (!this.isAccepting)
      yield* Scope.close(scope, Exit.void)
    })
  }

  #withdraw(): Effect.Effect<void> {
    this.#alarm.cancel()
    unlink(this.#path)
    if (this.#file === undefined) return Effect.void
    return Effect.andThen(removeSpoolOf(this.self), Effect.ignore(this.members))
  }
}

const removeSpoolOf = (member: Member): Effect.Effect<void> =>
  member.policy?.hasSpool === true ? runInTurns(removeSpool(Members.spoolOf(member))) : Effect.void

/** For the socket file of a dead member. */
export const removeSpoolBeside = (path: string): void => {
  const member = Members.memberAt(path)
  if (member !== undefined) runAtOnce(removeSpool(Members.spoolOf(member)))
}

/** Removes the files of a member that is known to be dead. */
export const removeMember = (member: Member): Effect.Effect<void> =>
  Effect.suspend(() => (unlink(member.path) ? removeSpoolOf(member) : Effect.void))

/** Gives the members among these files. It removes dead ones, their spools, and claims that were never published. */
const sweep = Effect.fnUntraced(function* (paths: ReadonlyArray<string>): Effect.fn.Return<Array<Member>> {
  const members: Array<Member> = []
  for (const member of paths.flatMap((path) => Members.memberAt(path) ?? [])) {
    if (Members.seemsGone(member) && (yield* hasDied(member, true))) yield* removeMember(member)
    else members.push(member)
  }
  for (const path of paths) {
    const owner = Members.ownerOfSpool(path)
    if (owner !== undefined && !members.some(({ id }) => id === owner.id) && Members.seemsGone(owner)) {
      yield* runInTurns(removeSpool(path))
    }
    if (basename(path).startsWith(Members.CLAIMS)) yield* Effect.ignore(Meeting.isLiveClaim(path, ownUid()))
  }
  return members
})
