import type { ExecutionContext } from '@nestjs/common';
import type { Class } from '../../support/values';

/** What is used of graphql-js. It is told by shape, so that the package need not be installed. */
export interface GraphqlType {
  readonly name: string;
  readonly ofType?: GraphqlType;
  getFields?(): Record<string, GraphqlField>;
  getInterfaces?(): readonly GraphqlType[];
  getTypes?(): unknown;
  /** As the schema language writes it, such as `[Person!]!`. */
  toString(): string;
}

export type Resolve = (parent: unknown, args: unknown, context: unknown, info: ResolveInfo) => unknown;

export interface GraphqlField {
  readonly name: string;
  readonly type: GraphqlType;
  resolve?: Resolve;
}

export interface GraphqlSchema {
  getTypeMap(): Record<string, GraphqlType>;
  getSubscriptionType(): GraphqlType | null | undefined;
}

export interface ResponsePath {
  readonly prev?: ResponsePath;
}

export interface ResolveInfo {
  readonly path: ResponsePath;
  readonly schema: GraphqlSchema;
  readonly parentType: GraphqlType;
  readonly returnType: GraphqlType;
}

/** For each schema, the decorated class behind each of its object types, by name. */
const classes = new WeakMap<GraphqlSchema, ReadonlyMap<string, Class>>();

export function rememberClasses(schema: GraphqlSchema, byName: ReadonlyMap<string, Class>): void {
  classes.set(schema, byName);
}

/** The class behind a type, or behind the members of a list. */
export function classOfType(schema: GraphqlSchema, type: GraphqlType): Class | undefined {
  return classes.get(schema)?.get(namedTypeOf(type).name);
}

/** A resolver may return plain objects, since the schema says their type. A subscription's events have any shape. */
export function classOfResolverResult(context: ExecutionContext): Class | undefined {
  const info =
    context.getType?.<string>() === 'graphql' ? context.getArgs<(ResolveInfo | undefined)[]>()[3] : undefined;
  if (!info?.schema || info.parentType === info.schema.getSubscriptionType()) return undefined;
  return classOfType(info.schema, info.returnType);
}

export function namedTypeOf(type: GraphqlType): GraphqlType {
  return type.ofType ? namedTypeOf(type.ofType) : type;
}
