import type { EntityMetadata } from 'typeorm';
import type { PersonalColumn } from '../model/protected-entity';
import type { Column } from '../seam/internals';
import type { Name } from './syntax/tokenizer';
import { lastPartOf } from './syntax/tokens';

/** One mention of an entity's table in a statement. */
export interface Table {
  readonly metadata: EntityMetadata;
  /** The SQL that qualifies its columns, which is its alias or its name. */
  readonly qualifier: string;
}

/** A column of a table or of a subquery's result. */
export interface Field {
  readonly name?: string;
  /** Set if it is an entity's column, unchanged, however many subqueries it has come through. */
  readonly origin?: { readonly table: Table; readonly column: Column };
  /** Set if it holds ciphertext. */
  readonly target?: PersonalColumn;
  /** Set if it has come through a subquery, so that the other columns of its table are out of reach. */
  readonly isDerived?: boolean;
  /** Set if the name that led here could also mean a column that is not known. */
  readonly isUncertain?: boolean;
}

export type PersonalField = Field & { readonly target: PersonalColumn };

/** What a statement reads from. Nothing is known of the fields of a function, or of a table with no entity. */
export interface Source {
  readonly alias: string;
  readonly fields?: readonly Field[];
  /** Set for the row that an upsert proposes, which neither a bare name nor `*` means. */
  readonly needsQualifier?: boolean;
}

export function isPersonal(field: Field | undefined): field is PersonalField {
  return field?.target !== undefined;
}

/** Whether the fields include the primary key of the row that this one comes from, and so tell all rows apart. */
export function hasKeyOf({ origin }: Field, fields: readonly (Field | undefined)[]): boolean {
  const key = origin?.table.metadata.primaryColumns ?? [];
  const isPresent = ({ databaseName }: Column): boolean =>
    fields.some(
      (field) =>
        field?.origin?.table === origin?.table && field?.origin?.column.databaseName === databaseName,
    );
  return key.length > 0 && key.every(isPresent);
}

/** Databases differ in when they mind case, so an exact match is preferred and any other accepted. */
export function findNamed<T>(
  list: readonly T[],
  name: string,
  nameOf: (item: T) => string | undefined,
): T | undefined {
  const lower = name.toLowerCase();
  return (
    list.find((item) => nameOf(item) === name) ?? list.find((item) => nameOf(item)?.toLowerCase() === lower)
  );
}

export function fieldNamed(fields: readonly Field[] | undefined, name: string): Field | undefined {
  return findNamed(fields ?? [], name, (field) => field.name);
}

/** What the names in one SELECT, or one write, can mean. */
export class Scope {
  readonly sources: Source[] = [];
  /** The common table expressions that are defined here. */
  readonly definitions: Source[] = [];
  /** The results, once they are known, which later clauses may name. */
  results: readonly Field[] = [];

  constructor(private readonly outer?: Scope) {}

  definitionOf(name: string): Source | undefined {
    return findNamed(this.definitions, name, ({ alias }) => alias) ?? this.outer?.definitionOf(name);
  }

  sourceOf(name: string): Source | undefined {
    return findNamed(this.sources, name, ({ alias }) => alias) ?? this.outer?.sourceOf(name);
  }

  fieldOf(name: Name): Field | undefined {
    const [column, qualifier] = [lastPartOf(name), name.parts.at(-2)];
    if (qualifier === undefined) return this.unqualified(column);
    const source = this.sourceOf(qualifier);
    return source ? fieldNamed(source.fields, column) : uncertain(this.unqualified(column));
  }

  /** The fields of `alias.*`, or of an alias that stands for its whole row. */
  rowOf(name: Name): readonly Field[] | undefined {
    const { parts } = name;
    const isBareAlias = parts.length === 1 && !this.fieldOf(name);
    const alias = lastPartOf(name) === '*' ? parts.at(-2) : isBareAlias ? parts[0] : undefined;
    return alias === undefined ? undefined : this.sourceOf(alias)?.fields;
  }

  private unqualified(name: string): Field | undefined {
    const found = this.sources.flatMap(({ fields, needsQualifier }) =>
      needsQualifier ? [] : (fieldNamed(fields, name) ?? []),
    );
    if (found.length > 1) return uncertain(found.find(isPersonal));
    if (found.length === 1) return found[0];
    const [result, outer] = [fieldNamed(this.results, name), this.outer?.unqualified(name)];
    // Databases differ in whether a result's name hides a column of an outer query.
    if (result && !isPersonal(outer)) return result;
    return !result && this.sources.every(({ fields }) => fields) ? outer : uncertain(outer);
  }
}

function uncertain(field: Field | undefined): Field | undefined {
  return field && { ...field, isUncertain: true };
}
