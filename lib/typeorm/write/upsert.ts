import type { QueryRunner } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../../core';
import type { RecordCodec } from '../../core/spi';
import { refused } from '../errors';
import { uniqueKeysOf } from '../model/column-checks';
import { isTextColumn, typeOf } from '../model/column-types';
import type { ProtectedEntity } from '../model/protected-entity';
import { storedSubjectsIn, type SubjectOf } from '../model/subject-values';
import type { Column, InsertBuilder, Row } from '../seam/internals';
import { isMysql, TableSql } from '../sql';

type OnUpdate = InsertBuilder['expressionMap']['onUpdate'];

export class OtherSubjectException extends ConfigurationException {}

/**
 * An upsert may land on a row of another subject, whose key would not open the new values. Where the conflict
 * does not rule that out, the row's subject is never overwritten, and is checked afterwards.
 */
export class Upsert {
  /** What the statement should do on a conflict. */
  readonly onUpdate: OnUpdate;
  /** The unique keys through which a row of another subject can be hit. */
  private readonly riskyKeys: Column[][];

  constructor(
    private readonly codec: RecordCodec,
    private readonly entity: ProtectedEntity,
    given: OnUpdate,
  ) {
    const { metadata, columns, subjectColumns } = entity;
    const named = (name: string): Column | undefined => metadata.findColumnWithDatabaseName(name);
    const indexOf = (name: string): string | undefined =>
      columns.find(({ column }) => column.databaseName === name)?.index?.column.databaseName;
    const isEncrypted = (name: string): boolean => columns.some(({ column }) => column.databaseName === name);
    const isSubject = (name: string): boolean =>
      subjectColumns.some(({ databaseName }) => databaseName === name);
    if (given.columns?.some((name) => isEncrypted(name) || isSubject(name))) {
      throw refused(
        metadata.name,
        'has encrypted columns, which orUpdate({ columns }) would fill from clear parameters. Pass an array of column names.',
      );
    }

    const conflict = Array.isArray(given.conflict)
      ? given.conflict.map((name) => indexOf(name) ?? name)
      : given.conflict;
    const unindexed = Array.isArray(conflict) ? conflict.find(isEncrypted) : undefined;
    if (unindexed)
      throw refused(
        `${metadata.name}.${unindexed}`,
        'is encrypted, so it never conflicts. Add @BlindIndex() and a unique constraint.',
      );
    const isDerived = (name: string): boolean =>
      columns.some(({ index }) => index?.column.databaseName === name);
    let overwrite = given.overwrite
      ?.filter((name) => !isDerived(name))
      .flatMap((name) => [name, indexOf(name) ?? []].flat());

    // MySQL ignores the conflict target, and takes any unique key.
    const keys =
      Array.isArray(conflict) && !isMysql(metadata.connection)
        ? [conflict.flatMap((name) => named(name) ?? [])]
        : uniqueKeysOf(metadata);
    const matters = overwrite?.some((name) => isEncrypted(name) || isSubject(name));
    this.riskyKeys = matters
      ? keys.filter(
          (key) => !subjectColumns.every((column) => key.includes(column) && hasOneSpelling(column)),
        )
      : [];
    if (this.isRisky) overwrite = overwrite?.filter((name) => !isSubject(name));
    this.onUpdate = { ...given, conflict, overwrite };
  }

  get isRisky(): boolean {
    return this.riskyKeys.length > 0;
  }

  /** The subjects of the rows that this one conflicts with. `rawOf` gives its columns as the driver takes them. */
  async conflictsOf(
    rawOf: (column: Column) => unknown,
    runner: QueryRunner,
    locks: boolean,
  ): Promise<SubjectOf[]> {
    const sql = new TableSql(this.entity.metadata);
    const conditions = this.riskyKeys.flatMap((key) => {
      const values: Row = Object.fromEntries(key.map((column) => [column.databaseName, rawOf(column)]));
      if (Object.values(values).some((value) => typeof value === 'function')) {
        throw refused(
          this.entity.metadata.name,
          'has encrypted columns, so a unique column of an upsert cannot be set by SQL.',
        );
      }
      return Object.values(values).some((value) => value == null) ? [] : [`(${sql.matches(key, values)})`];
    });
    if (conditions.length === 0) return [];
    const { rows } = await sql.run(
      runner,
      `${sql.select(this.entity.subjectColumns)} WHERE ${conditions.join(' OR ')}${locks ? sql.lock : ''}`,
    );
    return rows.map(storedSubjectsIn);
  }

  requireSameSubjects(found: readonly SubjectOf[], written: SubjectOf): void {
    for (const column of this.entity.subjectColumns) {
      const label = `${this.entity.metadata.name}.${column.propertyPath}`;
      const id = written(column);
      if (id === undefined || found.every((stored) => this.codec.isSameSubject(stored(column), id, label)))
        continue;
      throw new OtherSubjectException(
        ErrorCode.RefusedQuery,
        `${label} differs in the row that the upsert conflicts with, and its data is under that key. Use save() or update() to change a subject.`,
      );
    }
  }
}

/** Under MySQL's collations, and in citext, "Bob" conflicts with "bob". Those have different keys. */
function hasOneSpelling(column: Column): boolean {
  const isText = isTextColumn(column) || typeOf(column) === 'char';
  const ignoresCase =
    isMysql(column.entityMetadata.connection) || typeOf(column) === 'citext' || Boolean(column.collation);
  return !isText || !ignoresCase;
}
