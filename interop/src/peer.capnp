# The messages of the interoperability peers. The C++ peers use the same id, structs and ordinals.
@0xf8880e36cf7170e8;

struct Hello {
  # Sent while a session or a channel opens.

  number @0 :Int64;
  text @1 :Text;
}

struct Payload {
  number @0 :Int64;
  text @1 :Text;
  parts @2 :List(Data);
  # Several, since with heap backing no one Data can be larger than a blob.
}

struct Fetch {
  bytes @0 :UInt64;  # The total size to send back.
  part @1 :UInt64;  # The size of each of the reply's parts.
  prebuilt @2 :Bool;  # Whether to reuse the reply that was built for an equal fetch.
}

struct Lend {
  handle @0 :Data;  # Names a sample object in shared memory.
}

struct Body {
  union {
    request @0 :Payload;  # To be echoed, along with its descriptor.
    reply @1 :Payload;  # Answers any other member but a note.
    note @2 :Payload;  # Gets no answer.
    fetch @3 :Fetch;  # Asks for bytes that are all 0x5a.
    lend @4 :Lend;  # Asks the peer to borrow an object, hold on to it and report what it holds.
    release @5 :Void;  # Asks the peer to give back all that it has borrowed.
  }
}
