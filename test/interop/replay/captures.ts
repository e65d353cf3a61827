import { existsSync, readFileSync } from "node:fs"
import { fileURLToPath } from "node:url"

export type Role = "server" | "client"
export type Printed = Record<string, unknown>

/** Something that one of two C++ peers did. */
export interface Step {
  readonly who?: Role
  readonly op: string
  /** Of a `send`: the socket or queue, one write's bytes, what they are, and the descriptor that went with them. */
  readonly via: string
  readonly hex: string
  readonly label: string
  readonly attached?: { readonly file?: string; readonly socket?: string }
  readonly decoded?: {
    readonly logInReq?: { readonly claimedOwnProcessCredentials: Record<"processId" | "userId" | "groupId", number> }
  }
  readonly command: string
  /** Of a `create` or a `snapshot`. */
  readonly name: string
  readonly kind: string
  readonly size: number
  readonly nonZero: ReadonlyArray<readonly [offset: number, hex: string]>
}

export type Capture = Record<Role, { readonly program: string; readonly args: Array<string>; readonly pid: number }> &
  Record<`${Role}Output`, ReadonlyArray<Printed>> & { readonly events: ReadonlyArray<Step> }

const folder =
  process.env.FLOW_IPC_CAPTURES || fileURLToPath(new URL("../../../../shared/interop/captures", import.meta.url))

export const hasCaptures = existsSync(folder)

export const loadCapture = (name: string): Capture => JSON.parse(readFileSync(`${folder}/${name}.json`, "utf8"))
