export * as App from "./App.ts"
export * as Session from "./Session.ts"
export * as SessionServer from "./SessionServer.ts"
