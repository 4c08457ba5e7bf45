import type { DataSource, EntityMetadata } from 'typeorm';
import { CIPHERTEXT_PREFIXES } from '../../core/spi';
import { unfitColumn } from '../errors';
import { catalogOf } from '../query/catalog';
import type { ColumnUse } from '../query/column-uses';
import { fieldNamed, isPersonal } from '../query/scope';
import type { Tables } from '../query/source-reader';
import { readExpression, readStatement } from '../query/statement-reader';
import type { SelectBuilder } from '../seam/internals';
import { isMysql } from '../sql';
import { isCiphertextCheck } from './ciphertext-checks';
import type { DataSourceModel } from './data-source-model';

/** Throws if SQL that the entities themselves declare would lose its meaning on ciphertext. */
export function checkSchemaSql(dataSource: DataSource, model: DataSourceModel): void {
  const catalog = catalogOf(dataSource);
  if (!catalog.hasPersonalData) return;
  const tables: Tables = {
    entityAt: (path) => catalog.entitiesAt(path).at(0),
    columnsOf: (metadata) => model.columnsOf(metadata),
  };

  for (const metadata of model.builtFrom) {
    for (const [place, sql] of model.entityOf(metadata) ? expressionsOf(metadata) : [])
      refuseUses(readExpression(sql, catalog.dialect, tables, metadata), place);

    const view = viewSqlOf(metadata);
    if (view !== undefined) {
      const { uses, results } = readStatement(view, catalog.dialect, tables);
      refuseUses(uses, `the view ${metadata.name}`);
      for (const { databaseName, propertyPath } of metadata.columns) {
        const result = fieldNamed(results, databaseName);
        if (!isPersonal(result) || model.columnsOf(metadata).some(({ name }) => name === databaseName))
          continue;
        throw unfitColumn(
          `${metadata.name}.${propertyPath}`,
          `would read the ciphertext of ${result.target.label}. Repeat its decorator and its subject in the view.`,
        );
      }
    }
    checkQueryOptions(model, metadata);
  }
}

/** The SQL that the database works out by itself for a row. TypeORM gives MySQL none but that of generated columns. */
function expressionsOf({
  name,
  columns,
  checks,
  exclusions,
  indices,
  connection,
}: EntityMetadata): [string, string][] {
  const generated = columns.map(({ propertyPath, asExpression }) => [
    `the generated column ${name}.${propertyPath}`,
    asExpression,
  ]);
  const constraints = [
    ...checks
      .filter((check) => !isCiphertextCheck(check))
      .map(({ expression }) => [`a check of ${name}`, expression]),
    ...exclusions.map(({ expression }) => [`an exclusion of ${name}`, expression]),
    ...indices.map(({ where }) => [`a partial index of ${name}`, where]),
  ];
  return [...generated, ...(isMysql(connection) ? [] : constraints)].filter(
    (pair): pair is [string, string] => Boolean(pair[1]),
  );
}

function refuseUses(uses: readonly ColumnUse[], place: string): void {
  for (const use of uses) {
    if (use.kind === 'parameter-test' || isTestForCiphertext(use)) continue;
    throw unfitColumn(
      use.field.target.label,
      `is encrypted, so the SQL of ${place} would work on its ciphertext. It can only be tested for NULL there. Do the rest in code.`,
    );
  }
}

/** As in a check that was written by hand to keep plaintext out. */
function isTestForCiphertext(use: ColumnUse): boolean {
  const pattern = use.kind === 'comparison' && use.operator === 'like' ? use.operands.at(0) : undefined;
  return pattern?.kind === 'literal' && pattern.value === `${CIPHERTEXT_PREFIXES.text}%`;
}

function viewSqlOf({ expression, connection }: EntityMetadata): string | undefined {
  if (typeof expression !== 'function') return expression;
  try {
    return expression(connection).getQuery();
  } catch {
    // It needs more than the entities, and so TypeORM too can call it only later.
    return undefined;
  }
}

/** A default order and virtual columns become part of each query, so they may do whatever a query may. */
function checkQueryOptions(model: DataSourceModel, metadata: EntityMetadata): void {
  const { name, connection } = metadata;
  const query = (): SelectBuilder => connection.createQueryBuilder().from(metadata.target, 'entity');
  const attempt = (place: string, builder: SelectBuilder): void => {
    const problem = model.translator.problemWith(builder);
    if (problem) throw unfitColumn(problem.label, `${problem.text} It is used in ${place}.`);
  };
  if (metadata.orderBy && model.entityOf(metadata))
    attempt(`the orderBy option of ${name}`, query().select('1'));
  for (const { query: sqlOf, propertyPath } of metadata.columns) {
    if (!sqlOf) continue;
    const selection = `(${sqlOf(connection.driver.escape('entity'))})`;
    attempt(
      `the virtual column ${name}.${propertyPath}`,
      query().select(selection, 'value').setOption('disable-global-order'),
    );
  }
}
