import { Scheduler } from "effect"

/** Runs fibers as usual, except that the one which takes this step stands still until `goOn`. */
export const stallingAt = (step: number) => {
  const usual = new Scheduler.MixedScheduler()
  let steps = 0
  let isStalling = false
  let held: (() => void) | undefined
  const scheduler: Scheduler.Scheduler = {
    executionMode: "async",
    shouldYield: () => (isStalling = ++steps === step),
    makeDispatcher: () => {
      const dispatcher = usual.makeDispatcher()
      return {
        flush: () => dispatcher.flush(),
        scheduleTask: (task, priority) => {
          if (isStalling) held = task
          else dispatcher.scheduleTask(task, priority)
          isStalling = false
        },
      }
    },
  }
  const goOn = () => {
    steps = Infinity
    held?.()
  }
  return { scheduler, goOn, hasStalled: () => held !== undefined }
}
