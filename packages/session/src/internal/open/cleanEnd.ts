import type { SessionEnd } from "../../Session.ts"

export const isCleanEnd = (end: SessionEnd): boolean =>
  end._tag === "ReceivesFinishedCannotReceive" || end._tag === "SessionFinished"
