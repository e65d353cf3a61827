import type { Job } from "./Job.ts"

/** Jobs in order. Any of them can leave at no cost, however long the queue is. */
export class JobQueue {
  size = 0
  #first: Job | undefined = undefined
  #last: Job | undefined = undefined

  push(job: Job): void {
    this.#insert(job, this.#last, undefined)
  }

  unshift(job: Job): void {
    this.#insert(job, undefined, this.#first)
  }

  shift(): Job | undefined {
    const job = this.#first
    if (job !== undefined) this.remove(job)
    return job
  }

  takeAll(): Array<Job> {
    return Array.from({ length: this.size }, () => this.shift()!)
  }

  remove(job: Job): void {
    this.#link(job.previous, job.next)
    job.queue = job.previous = job.next = undefined
    this.size--
  }

  #insert(job: Job, previous: Job | undefined, next: Job | undefined): void {
    job.queue = this
    this.#link(previous, job)
    this.#link(job, next)
    this.size++
  }

  #link(previous: Job | undefined, next: Job | undefined): void {
    if (previous === undefined) this.#first = next
    else previous.next = next
    if (next === undefined) this.#last = previous
    else next.previous = previous
  }
}
