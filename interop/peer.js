// node interop/peer.js core|session server|client [key=value ...], after `npm run build`.
import "./dist/main.js"
