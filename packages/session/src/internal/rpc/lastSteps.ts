// Adds a step to the encoding of each declaration of some kind, wherever it is on a Schema's encoded side.
import { SchemaNodes } from "#capnp/internal"
import * as AST from "effect/SchemaAST"

const { copyWith, keyContextOf, mapLastLink, mapParts, partsOf, perNode, reaches } = SchemaNodes

/** The nodes that make up a node's encoded side. Checks on that side have to see the real values, so they end it. */
const childrenOf = (ast: AST.AST): ReadonlyArray<AST.AST> => {
  if (ast.encoding !== undefined) return [ast.encoding.at(-1)!.to]
  return "encodingChecks" in ast && ast.encodingChecks !== undefined ? [] : partsOf(ast)
}

/** `step` goes from such a declaration to itself. A Schema that has none is returned as it is. */
export const addingStep = (
  isWanted: (ast: AST.AST) => boolean,
  step: AST.Link["transformation"],
): ((ast: AST.AST) => AST.AST) => {
  const rewrite: (ast: AST.AST) => AST.AST = perNode((ast) => {
    if (!reaches(ast, childrenOf, (node) => isWanted(node) && node.encoding === undefined)) return ast
    if (ast.encoding !== undefined) return mapLastLink(ast, rewrite)
    if (ast._tag !== "Declaration" || !isWanted(ast)) return mapParts(ast, rewrite)
    const to = new AST.Declaration([], ast.run, ast.annotations, undefined, undefined, keyContextOf(ast))
    return copyWith(ast, { encoding: [new AST.Link(to, step)] })
  })
  return rewrite
}
