import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { load } from "../Failure.ts"
import { importPaths, optional, toggle } from "./flags.ts"

const word = (name: string, description: string): Argument.Argument<string> =>
  Argument.String(name).pipe(Argument.withDescription(description))

const choice = <const Choices extends readonly [string, ...Array<string>]>(
  name: string,
  choices: Choices,
  description: string,
): Flag.Flag<Choices[number]> =>
  Flag.Literals(name, choices).pipe(
    Flag.withDescription(`${description}. Default ${choices[0]}`),
    Flag.withDefault(choices[0]),
  )

export const call = Command.make(
  "call",
  {
    app: word("app", "The server's app name"),
    schema: word("schema", "A .capnp file, or a module that exports the message type"),
    typeName: word("type", "The root struct, or the name of the export"),
    request: word("request", "The request as JSON. By default, standard input").pipe(
      Argument.optional,
      Argument.map(Option.getOrUndefined),
    ),
    as: optional(Flag.String("as").pipe(Flag.withMetavar("NAME")), "The client app to log in as. Default client"),
    runDirectory: optional(
      Flag.String("run-directory").pipe(Flag.withMetavar("DIR")),
      "Where its socket and PID file are",
    ),
    uid: optional(Flag.Int("uid"), "The user that runs the server. By default, this one"),
    transport: choice("transport", ["socket", "posix-mq", "bipc-mq"], "The app's transport"),
    backing: choice("backing", ["heap", "classic", "jemalloc"], "The app's backing"),
    noHandles: toggle("no-handles", "The app's channels carry no descriptors"),
    channel: choice(
      "channel",
      ["client", "server", "open"],
      "Whose init channel to use, or to open one after the log-in",
    ),
    noResponse: toggle("no-response", "Send the message, and wait for nothing"),
    timeout: Flag.Finite("timeout").pipe(
      Flag.withMetavar("SECONDS"),
      Flag.withDescription("How long the log-in and the response may take. Default 30"),
      Flag.filter(
        (seconds) => seconds > 0,
        () => "more than 0",
      ),
      Flag.withDefault(30),
    ),
    importPaths,
    json: toggle("json", "Print the response on one line"),
  },
  (options) =>
    Effect.flatMap(
      load(() => import("../call/request.ts")),
      ({ runCall }) => runCall(options),
    ),
).pipe(
  Command.withDescription("Send a JSON request to a running server, and print its response"),
  Command.withExamples([
    { command: `effect-ipc call cache cache.capnp Body '{"get": {"key": "a"}}'` },
    { command: `effect-ipc call greeter protocol.js Body '{"_tag": "Greet", "name": "Ada"}'` },
  ]),
)
