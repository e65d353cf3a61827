// Controls, line separators and direction overrides: what a terminal or a log would act on.
const unprintable = /[\p{Cc}\p{Zl}\p{Zp}\u202a-\u202e\u2066-\u2069]/gu

/** Text from a user or a peer, made safe to print. */
export const printable = (text: string): string =>
  text.replace(unprintable, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`)

/** Like `printable`, for text of several lines, such as the message of an error. */
export const oneLine = (text: string): string =>
  printable(text.replace(/\s+/g, (space) => (space.includes("\n") ? " " : space)))

/** Like `printable`, but in quotes and cut to 300 characters. */
export const quote = (text: string): string =>
  printable(JSON.stringify(text.length > 300 ? `${text.slice(0, 300)}...` : text))
