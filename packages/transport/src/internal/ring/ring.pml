/*
 * The sleep and wake protocol of RingWriter, RingReader, RingOutlet and RingInlet, for the Spin model checker.
 * test/faults/model.test.ts runs it. A lost wake-up shows as an invalid end state, and a wrong record as an assertion.
 *
 * Stores are as weak as on arm64. Each waits in its core, and they reach memory in any order, except that:
 *   - Atomics.store (STLR) comes after every earlier store;
 *   - Atomics.load (LDAR) comes after every earlier Atomics.store;
 *   - Atomics.exchange comes after both, and is indivisible.
 * Loads run in program order, as LDAR and STLR make them: a plain one always lies between the two.
 *
 * Records have one size, so the WRAP record is left out: it is published like any other.
 * Each flag below breaks one thing, to show that the protocol needs it and that the model notices.
 */

#define SLOTS 4
#define MESSAGES 9
#define PUBLISH 2 /* PUBLISH_BYTES */
#define RESUME 1  /* RESUME_BYTES */

#define HEADER(position) ((position) % SLOTS)
#define PAYLOAD(position) (SLOTS + (position) % SLOTS)
#define READER_SLEEPS (2 * SLOTS)
#define TAIL (2 * SLOTS + 1)
#define WRITER_SLEEPS (2 * SLOTS + 2)
#define WAKE_WRITER_AT (2 * SLOTS + 3)
#define WORDS (2 * SLOTS + 4)

#define WRITER 0
#define READER 1
#define NONE 255

byte memory[WORDS];
byte waiting[2 * WORDS] = NONE; /* by core and word */
byte waitingCount[2];
byte lastAtomic[2] = NONE; /* the word of an Atomics.store that still waits */
bool doorbell[2];

inline put(core, word, value) {
  if
  :: waiting[core * WORDS + word] == NONE -> waitingCount[core]++
  :: else
  fi;
  waiting[core * WORDS + word] = value
}

inline get(core, word, into) {
  into = (waiting[core * WORDS + word] == NONE -> memory[word] : waiting[core * WORDS + word])
}

inline plainStore(core, word, value) { d_step { put(core, word, value) } }

inline atomicStore(core, word, value) {
  d_step { waitingCount[core] == 0; put(core, word, value); lastAtomic[core] = word }
}

inline atomicLoad(core, word, into) {
#ifdef ACQUIRE_RELEASE_ONLY
  d_step { get(core, word, into) }
#else
  d_step { lastAtomic[core] == NONE; get(core, word, into) }
#endif
}

inline atomicClear(core, word, into) {
  d_step { waitingCount[core] == 0; into = memory[word]; memory[word] = 0 }
}

inline awaitDoorbell(core) { d_step { doorbell[core]; doorbell[core] = false } }

inline commit(index) {
  d_step {
    waiting[index] != NONE;
    memory[(index) % WORDS] = waiting[index];
    waiting[index] = NONE;
    waitingCount[(index) / WORDS]--;
    if
    :: lastAtomic[(index) / WORDS] == (index) % WORDS -> lastAtomic[(index) / WORDS] = NONE
    :: else
    fi
  }
}

proctype Hardware() {
end:
  do
  :: commit(HEADER(0)) :: commit(HEADER(1)) :: commit(HEADER(2)) :: commit(HEADER(3))
  :: commit(PAYLOAD(0)) :: commit(PAYLOAD(1)) :: commit(PAYLOAD(2)) :: commit(PAYLOAD(3))
  :: commit(WRITER_SLEEPS) :: commit(WAKE_WRITER_AT)
  :: commit(WORDS + READER_SLEEPS) :: commit(WORDS + TAIL)
  od
}

/* RingOutlet.flush */
inline flush() {
  atomicLoad(WRITER, READER_SLEEPS, seen);
  if
  :: seen -> atomicClear(WRITER, READER_SLEEPS, seen)
  :: else
  fi;
  if
  :: seen == 1 -> doorbell[READER] = true; seen = 0
  :: else -> seen = 0
  fi
}

proctype Writer() {
  byte head, tail, seen;
  do
  :: head == MESSAGES -> flush(); break
  :: head < MESSAGES && head + 2 - tail <= SLOTS ->
    /* RingWriter.write */
    plainStore(WRITER, PAYLOAD(head), head + 1);
    plainStore(WRITER, HEADER(head + 1), 0);
#ifdef PLAIN_HEADER
    plainStore(WRITER, HEADER(head), 1);
#else
    atomicStore(WRITER, HEADER(head), 1);
#endif
    head++;
    if
    :: flush()
    :: skip /* sendAll flushes once for many */
    fi
  :: else ->
    atomicLoad(WRITER, TAIL, tail);
    if
    :: head + 2 - tail <= SLOTS
    :: else ->
      /* RingWriter.sleep */
      atomicStore(WRITER, WAKE_WRITER_AT, head - RESUME);
      atomicStore(WRITER, WRITER_SLEEPS, 1);
#ifndef WRITER_SKIPS_LAST_LOOK
      atomicLoad(WRITER, TAIL, tail);
#endif
      if
      :: head - tail <= RESUME
      :: else ->
#ifndef WRITER_SLEEPS_UNFLUSHED
        flush();
#endif
        awaitDoorbell(WRITER)
      fi
    fi
  od
}

proctype Reader() {
  byte tail, published, seen;
  do
  :: tail == MESSAGES -> break
  :: else ->
    atomicLoad(READER, HEADER(tail), seen);
    if
    :: seen ->
      assert(memory[PAYLOAD(tail)] == tail + 1);
      /* RingReader.skip */
      tail++;
      if
      :: tail - published >= PUBLISH ->
        published = tail;
        atomicStore(READER, TAIL, tail);
        atomicLoad(READER, WRITER_SLEEPS, seen);
        if
        :: seen -> atomicLoad(READER, WAKE_WRITER_AT, seen); seen = (tail >= seen)
        :: else
        fi;
        if
        :: seen -> atomicClear(READER, WRITER_SLEEPS, seen)
        :: else
        fi;
        if
        :: seen -> doorbell[WRITER] = true
        :: else
        fi
      :: else
      fi
    :: !seen -> atomicStore(READER, READER_SLEEPS, 0) /* stayAwake, and spin */
    :: !seen -> plainStore(READER, READER_SLEEPS, 2) /* HandOver.there */
    :: !seen ->
      /* RingInlet.sleep */
      atomicStore(READER, READER_SLEEPS, 1);
#ifndef READER_SKIPS_LAST_LOOK
      atomicLoad(READER, HEADER(tail), seen);
#endif
      if
      :: seen
      :: !seen -> awaitDoorbell(READER)
      :: !seen ->
        /* RingInlet reads its socket after it has served a message and gone back to sleep. */
        doorbell[READER] = false;
        atomicLoad(READER, READER_SLEEPS, seen);
#ifdef READER_IGNORES_ROUSING
        seen = 1;
#endif
        if
        :: seen -> awaitDoorbell(READER)
        :: else
        fi
      fi
    fi;
    seen = 0
  od
}

/* A doorbell also rings for the other direction's ring, and for descriptors. */
proctype Stray() {
  do
  :: doorbell[WRITER] = true
  :: doorbell[READER] = true
  :: break
  od
}

init {
  atomic {
    memory[READER_SLEEPS] = 1;
    run Hardware(); run Writer(); run Reader(); run Stray()
  }
}
