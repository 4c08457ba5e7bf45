import type { DataSource, EntityMetadata } from 'typeorm';
import { ErrorCode, type FieldEncrypter, GdprException } from '../core';
import { CIPHERTEXT_PREFIXES, type ProblemKind, RecordCodec, RecordSet } from '../core/spi';
import { holdsCiphertext } from './model/ciphertext-checks';
import { describeEntity } from './model/describe-entity';
import type { ProtectedColumn } from './model/protected-entity';
import type { Row } from './seam/internals';
import { isMysql, TableSql } from './sql';
import { TableStore } from './table-store';
import { withRunner } from './transactions';

const SAMPLE_SIZE = 50;
/** A release without the library leaves some tokens stale, so a few wrong ones prove nothing. */
const FEWEST_WRONG_TOKENS = 20;

/** The first rows of a column in which the library has stored something. They tell which key store it used. */
export class StoredSample extends TableStore {
  private constructor(
    metadata: EntityMetadata,
    private readonly field: ProtectedColumn,
    private readonly codec: RecordCodec,
  ) {
    super(metadata.connection, metadata, [field]);
  }

  /** The data source need not be protected, which would set an unused key store up. */
  static allIn(dataSource: DataSource, encrypter: FieldEncrypter): StoredSample[] {
    const codec = new RecordCodec(encrypter);
    return dataSource.entityMetadatas
      .filter(({ tableType }) => !['entity-child', 'view'].includes(tableType))
      .flatMap((metadata) =>
        (describeEntity(metadata, codec)?.columns ?? []).map(
          (field) => new StoredSample(metadata, field, codec),
        ),
      );
  }

  get label(): string {
    return this.field.label;
  }

  get isRolledOut(): boolean {
    return this.field.rollout !== undefined;
  }

  async hasRows(): Promise<boolean> {
    return (await super.scan({ fields: this.fields, limit: 1 })).length > 0;
  }

  /** A store that was never set up is not asked, since it can have made nothing. */
  async verdict(isStoreSetUp: boolean): Promise<'same-store' | 'other-keys' | 'other-secret' | 'unknown'> {
    // A table that is not migrated yet says nothing about the store.
    const rows = await this.scan().catch(() => []);
    if (rows.length === 0) return 'unknown';
    if (!isStoreSetUp) return this.field.rollout === 'prepare' ? 'other-secret' : 'other-keys';
    try {
      const { scanned, problems } = await new RecordSet(this.codec, () => [this]).check({});
      const countOf = (wanted: ProblemKind): number =>
        problems.find(({ kind, cause }) => kind === wanted && !cause)?.count ?? 0;
      const readable = scanned - countOf('unreadable');
      if (readable > Math.min(countOf('plaintext'), countOf('index'))) return 'same-store';
      if (countOf('unreadable') > 0) return 'other-keys';
      return countOf('index') >= FEWEST_WRONG_TOKENS ? 'other-secret' : 'unknown';
    } catch (error) {
      // One damaged key must not stand in the way of everybody else's erasure.
      if (error instanceof GdprException && error.code === ErrorCode.KeyStoreDamaged) return 'unknown';
      throw error;
    }
  }

  /** Only the sample, which is a single page. */
  override scan(): Promise<Row[]> {
    const sql = new TableSql(this.metadata);
    const indexed = this.field.indexes.map((index) => `${sql.name(index.column)} IS NOT NULL`);
    const columns = this.metadata.columns.filter(({ isVirtualProperty }) => !isVirtualProperty);
    const condition = [this.looksEncrypted(sql), ...indexed].join(' OR ');
    return rowsOf(sql, `${sql.select(columns)} WHERE ${condition} LIMIT ${SAMPLE_SIZE}`);
  }

  /** By their looks alone, which in the Axon format tell nothing. */
  async countClear(): Promise<number> {
    if (!this.codec.marksCiphertext || !this.isSingleValue) return 0;
    const sql = new TableSql(this.metadata);
    const statement = `SELECT COUNT(*) AS total FROM ${sql.table} WHERE NOT (${this.looksEncrypted(sql)})`;
    return Number((await rowsOf(sql, statement))[0].total);
  }

  private get isSingleValue(): boolean {
    return this.field.shape === 'text' || this.field.shape === 'bytes';
  }

  private looksEncrypted(sql: TableSql): string {
    const { column } = this.field;
    const asText = `CAST(${sql.name(column)} AS ${isMysql(sql.dataSource) ? 'CHAR' : 'TEXT'})`;
    return this.isSingleValue
      ? holdsCiphertext(column, sql.name(column))
      : `${asText} LIKE '%${CIPHERTEXT_PREFIXES.text}%'`;
  }
}

async function rowsOf(sql: TableSql, statement: string): Promise<Row[]> {
  return (await withRunner(sql.dataSource, undefined, (runner) => sql.run(runner, statement))).rows;
}
