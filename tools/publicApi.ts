// Walks the built declarations from the package's entry points.
import { readFileSync } from "node:fs"
import { join, relative } from "node:path"
import { type Node, SyntaxKind } from "typescript/ast"
import { API, ModuleKind, type Symbol, SymbolFlags } from "typescript/sync"

export interface Declaration {
  /** As users write it, such as `Session.connect`. For a type that they cannot name, its file. */
  readonly name: string
  readonly jsDoc: string
  /** Without comments. */
  readonly text: string
}

export interface PublicApi {
  readonly modules: ReadonlyArray<Omit<Declaration, "text">>
  readonly exported: ReadonlyArray<Declaration>
  /** What the exports mention but the package does not export. A change to it is a change to them. */
  readonly mentioned: ReadonlyArray<Declaration>
}

const root = join(import.meta.dirname, "..")
const JS_DOC = /\/\*\*[^]*?\*\//g

const byName = (a: { name: string }, b: { name: string }): number => Number(a.name > b.name) - Number(a.name < b.name)

const statementOf = (node: Node): Node => (node.parent.kind === SyntaxKind.SourceFile ? node : statementOf(node.parent))

/** A declaration file loses its module's comment if the import below that is dropped. */
const sourceOf = (node: Node): string =>
  readFileSync(node.getSourceFile().fileName.replace(/\/dist\/([^/]*)\.d\.ts$/, "/src/$1.ts"), "utf8")

const describe = (name: string, node: Node): Declaration => ({
  name,
  jsDoc: node.getFullText().slice(0, node.getLeadingTriviaWidth()).match(JS_DOC)?.at(-1) ?? "",
  text: node
    .getText()
    .replace(JS_DOC, "")
    .replace(/\n\s*\n/g, "\n")
    .replace(/^(export )?(declare )?/, "")
    .replace(/^( {4})+/gm, (indent) => indent.slice(indent.length / 2)),
})

export const readPublicApi = (): PublicApi => {
  const api = new API({ cwd: root })
  try {
    const entries = ["index.d.ts", "packages/testing/dist/index.d.ts"].map((file) => join(root, file))
    const program = api.createProgram(entries, { module: ModuleKind.NodeNext, types: [] })
    const { checker } = program.getProject()
    const resolve = (symbol: Symbol): Symbol =>
      symbol.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
    const ours = (symbol: Symbol): Array<Node> =>
      symbol.declarations
        .filter(({ path }) => !relative(root, path).includes("node_modules"))
        .map((it) => it.resolve()!)

    const modules: Array<Omit<Declaration, "text">> = []
    const exported: Array<Declaration> = []
    const statements = new Set<Node>()
    const visit = (module: Symbol, prefix: string): void => {
      for (const member of checker.getExportsOfModule(module).toSorted(byName)) {
        const name = prefix + member.name
        for (const node of ours(resolve(member))) {
          if (node.kind === SyntaxKind.SourceFile) {
            modules.push({ name, jsDoc: /^\/\*\*[^]*?\*\//.exec(sourceOf(node))?.[0] ?? "" })
            visit(resolve(member), `${name}.`)
          } else {
            statements.add(statementOf(node))
            exported.push(describe(name, statementOf(node)))
          }
        }
      }
    }
    for (const entry of entries) visit(checker.getSymbolAtLocation(program.getSourceFile(entry)!)!, "")

    const mentioned: Array<Declaration> = []
    const follow = (node: Node): void => {
      const symbol = node.kind === SyntaxKind.Identifier ? checker.getSymbolAtLocation(node) : undefined
      for (const declaration of symbol === undefined ? [] : ours(resolve(symbol))) {
        if (declaration.kind === SyntaxKind.SourceFile || statements.has(statementOf(declaration))) continue
        statements.add(statementOf(declaration))
        const file = relative(root, declaration.getSourceFile().fileName).replace(/^packages\/|dist\/|\.d\.ts$/g, "")
        mentioned.push(describe(file, statementOf(declaration)))
      }
      node.forEachChild(follow)
    }
    // A Set visits what is added to it meanwhile.
    for (const statement of statements) follow(statement)
    return {
      modules,
      exported,
      mentioned: mentioned.sort((a, b) => byName(a, b) || byName({ name: a.text }, { name: b.text })),
    }
  } finally {
    api.close()
  }
}
