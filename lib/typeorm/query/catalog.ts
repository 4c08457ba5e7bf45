import type { DataSource, EntityMetadata } from 'typeorm';
import { hasPersonalData, untilRedecorated } from '../model/personal-columns';
import { type Builder, dataSourceOf, someAlias } from '../seam/internals';
import { someFragment } from '../seam/statements';
import { isMysql, isSqlite } from '../sql';
import type { Dialect } from './syntax/tokenizer';

export function catalogOf(dataSource: DataSource): Catalog {
  return untilRedecorated(dataSource.entityMetadatas, () => new Catalog(dataSource));
}

/** It is false only if the builder's statement cannot name a table with personal data. */
export function mayReachPersonalData(builder: Builder): boolean {
  if (someAlias(builder, hasPersonalData)) return true;
  const catalog = catalogOf(dataSourceOf(builder));
  return catalog.hasPersonalData && someFragment(builder, (sql) => catalog.isMentionedIn(sql));
}

/** The tables of a data source, by the names that SQL has for them. */
export class Catalog {
  readonly dialect: Dialect;
  readonly hasPersonalData: boolean;
  private readonly byName = new Map<string, EntityMetadata[]>();
  private readonly personalNames: RegExp;

  constructor(private readonly dataSource: DataSource) {
    const isMssql = dataSource.options.type === 'mssql';
    this.dialect = isMysql(dataSource)
      ? 'mysql'
      : isSqlite(dataSource)
        ? 'sqlite'
        : isMssql
          ? 'mssql'
          : 'postgres';
    const roots = dataSource.entityMetadatas.filter(({ tableType }) => tableType !== 'entity-child');
    for (const metadata of roots) {
      const name = metadata.tableName.toLowerCase();
      this.byName.set(name, [...(this.byName.get(name) ?? []), metadata]);
    }
    const names = roots.filter(hasPersonalData).map(({ tableName }) => tableName.replace(/\W/g, '\\$&'));
    this.hasPersonalData = names.length > 0;
    this.personalNames = new RegExp(`(?<!\\w)(?:${names.join('|')})(?!\\w)`, 'i');
  }

  /** A quick test, which spares the statements of other entities from being read. */
  isMentionedIn(sql: string): boolean {
    return this.hasPersonalData && this.personalNames.test(sql);
  }

  /** The entities that a table may be, the likeliest first. Two entities can share a table, and two schemas a name. */
  entitiesAt(path: readonly string[]): EntityMetadata[] {
    const [name, schema] = [path[path.length - 1].toLowerCase(), path.at(-2)?.toLowerCase()];
    const { driver } = this.dataSource;
    const usual =
      this.dialect === 'mysql' ? driver.database : this.dialect === 'sqlite' ? 'main' : driver.schema;
    const schemaOf = ({ tablePath }: EntityMetadata): string | undefined =>
      (tablePath.split('.').at(-2) ?? usual)?.toLowerCase();
    const named = this.byName.get(name) ?? [];
    const exact = named.filter((metadata) => schemaOf(metadata) === (schema ?? usual?.toLowerCase()));
    const found = exact.length > 0 || schema !== undefined ? exact : named;
    return found.toSorted((a, b) => Number(hasPersonalData(b)) - Number(hasPersonalData(a)));
  }
}
