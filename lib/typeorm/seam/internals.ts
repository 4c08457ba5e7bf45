import type {
  DataSource,
  EntityMetadata,
  InsertQueryBuilder,
  ObjectLiteral,
  QueryBuilder,
  QueryRunner,
  SelectQueryBuilder,
  UpdateQueryBuilder,
} from 'typeorm';

export type Column = EntityMetadata['columns'][number];
export type Row = Record<string, unknown>;
export type Builder = QueryBuilder<ObjectLiteral>;
export type InsertBuilder = InsertQueryBuilder<ObjectLiteral>;
export type UpdateBuilder = UpdateQueryBuilder<ObjectLiteral>;
export type SelectBuilder = SelectQueryBuilder<ObjectLiteral>;

export interface Selection {
  readonly selection: string;
  readonly aliasName: string;
}

/** The members that TypeORM does not publish. `install.ts` and `seam-trial.ts` check them. */
export interface Internals {
  readonly queryRunner?: QueryRunner;
  createWhereExpression(): string;
  createUpdateExpression(): string;

  getInsertedColumns(): Column[];
  buildEscapedEntityColumnSelects(alias: string, metadata: EntityMetadata): Selection[];
  loadRawResults(runner: QueryRunner): Promise<Row[]>;
  executeEntitiesAndRawResults(runner: QueryRunner): Promise<{ raw: Row[]; entities: unknown[] }>;
}

export function internalsOf(builder: Builder): Internals {
  return builder as unknown as Internals;
}

/** TypeORM 1 renamed `connection`. */
export function dataSourceOf(builder: Builder): DataSource {
  const { dataSource } = builder as { dataSource?: DataSource };
  return dataSource ?? builder.connection;
}

export function mainMetadataOf({ expressionMap: { mainAlias } }: Builder): EntityMetadata | undefined {
  return mainAlias?.hasMetadata ? mainAlias.metadata : undefined;
}

export function someAlias(builder: Builder, test: (metadata: EntityMetadata) => boolean): boolean {
  for (const alias of builder.expressionMap.aliases)
    if (alias.hasMetadata && test(alias.metadata)) return true;
  return false;
}

/** A shallow copy with other members. It is quicker than `viewOf`, but does not see what is later assigned to the original. */
export function copyOf<T extends object>(target: T, overrides: object): T {
  return Object.assign(Object.create(Object.getPrototypeOf(target) as object) as T, target, overrides);
}

/** An object that behaves as the given one but for some members, which leaves the caller's builder as it was. */
export function viewOf<T extends object>(target: T, overrides: object): T {
  return Object.create(target, Object.getOwnPropertyDescriptors(overrides)) as T;
}

/** Replaces a method. The new one gets the old one, bound to nothing. */
export function intercept<This, Args extends unknown[], Result>(
  target: object,
  name: string,
  replacement: (self: This, original: (this: This, ...args: Args) => Result, args: Args) => Result,
): void {
  const original = Reflect.get(target, name) as (this: This, ...args: Args) => Result;
  Object.defineProperty(target, name, {
    configurable: true,
    writable: true,
    value(this: This, ...args: Args): Result {
      return replacement(this, original, args);
    },
  });
}
