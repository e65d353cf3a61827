// Looking into Effect's Schema nodes, and making changed copies of them.
import type * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"

/** The id by which Effect knows one of its own declarations or checks. */
export const representationOf = (annotations: Schema.Annotations.Annotations | undefined): string | undefined =>
  (annotations?.representation as { readonly id?: string } | undefined)?.id

export const isBytes = (ast: AST.AST): boolean => representationOf(ast.annotations) === "effect/schema/Uint8Array"

export const copyWith = <A extends AST.AST>(ast: A, changes: Partial<A>): A =>
  Object.assign(Object.create(Object.getPrototypeOf(ast) as object) as A, ast, changes)

/** The node that a value is encoded to in the end. */
export const lastOf = (ast: AST.AST): AST.AST => (ast.encoding === undefined ? ast : lastOf(ast.encoding.at(-1)!.to))

/** The Schemas of a node's parts, whatever it is encoded to. */
export const partsOf = (ast: AST.AST): ReadonlyArray<AST.AST> => {
  if (ast._tag === "Declaration") return ast.typeParameters
  if (ast._tag === "Arrays") return [...ast.elements, ...ast.rest]
  if (ast._tag === "Objects") return [...ast.propertySignatures, ...ast.indexSignatures].map(({ type }) => type)
  if (ast._tag === "Union") return ast.types
  return ast._tag === "Suspend" ? [ast.thunk()] : []
}

/** A copy with other parts. That of a Suspend is changed only when it is first needed. */
export const mapParts = (ast: AST.AST, change: (part: AST.AST, key?: PropertyKey) => AST.AST): AST.AST => {
  const each = (part: AST.AST): AST.AST => change(part)
  switch (ast._tag) {
    case "Declaration":
      return copyWith(ast, { typeParameters: ast.typeParameters.map(each) })
    case "Arrays":
      return copyWith(ast, { elements: ast.elements.map(each), rest: ast.rest.map(each) })
    case "Union":
      return copyWith(ast, { types: ast.types.map(each) })
    case "Suspend":
      return new AST.Suspend(() => change(ast.thunk()), ast.annotations, undefined, ast.encoding, ast.context)
    case "Objects":
      return copyWith(ast, {
        propertySignatures: ast.propertySignatures.map(
          ({ name, type }) => new AST.PropertySignature(name, change(type, name)),
        ),
        indexSignatures: ast.indexSignatures.map(
          ({ parameter, type }) => new AST.IndexSignature(parameter, change(type)),
        ),
      })
    default:
      return ast
  }
}

/** A copy of a node that has an encoding, whose last step leads to another node. */
export const mapLastLink = (ast: AST.AST, change: (to: AST.AST) => AST.AST): AST.AST => {
  const { to, transformation } = ast.encoding!.at(-1)!
  const links = [...ast.encoding!.slice(0, -1), new AST.Link(change(to), transformation)]
  return copyWith(ast, { encoding: links as unknown as AST.Encoding })
}

/** Whether `holds` is true of `root`, or of any node that `next` leads to from it. */
export const reaches = (
  root: AST.AST,
  next: (ast: AST.AST) => ReadonlyArray<AST.AST>,
  holds: (ast: AST.AST) => boolean,
): boolean => {
  const reached = new Set([root])
  for (const ast of reached) {
    if (holds(ast)) return true
    for (const other of next(ast)) reached.add(other)
  }
  return false
}

/** `change`, but run once for each node. Recursive Schemas depend on getting the same result again. */
export const perNode = <A>(change: (ast: AST.AST) => A): ((ast: AST.AST) => A) => {
  const known = new WeakMap<AST.AST, A>()
  return (ast) => {
    if (!known.has(ast)) known.set(ast, change(ast))
    return known.get(ast)!
  }
}

/** What an encoded node needs of the context of the field that it stands in. */
export const keyContextOf = ({ context }: AST.AST): AST.Context | undefined =>
  context && new AST.Context(context.isOptional, false, undefined, context.annotations)

/** The node that parses what a node's encoding has decoded. */
export const bodyOf = perNode((ast) => (ast.encoding === undefined ? ast : copyWith(ast, { encoding: undefined })))
