import { DataException, type ExportedRecord } from '../../core';
import { Walk } from '../../core/objects/walk/walk';
import { dataOf, type Share, sharesOf } from '../../core/records/export/subject-share';
import { hintedClassesOf } from '../../core/schema/class-transformer';
import type { PropertyPlan } from '../../core/schema/plan';
import { TEMP } from '../../core/schema/schema';
import { keyIdIfAny } from '../../core/schema/subjects';
import { jsonSafe } from '../../support/json-safe';
import { toArray } from '../../support/values';
import { Cell } from '../model/cell';
import type { ProtectedColumn, ProtectedEntity } from '../model/protected-entity';
import { storedSubjectsIn, subjectChain } from '../model/subject-values';
import type { Protection } from '../protection';
import { transformFrom } from '../seam/boxed-values';
import type { Row } from '../seam/internals';
import { DEFAULT_BATCH_SIZE, scanTable, whereSubjectMayBe } from './table-scan';

/** The subject's share of every protected table. */
export async function* exportEntities(
  protection: Protection,
  keyIds: ReadonlySet<string>,
): AsyncGenerator<ExportedRecord> {
  if (!protection.dataSource.isInitialized) return;
  for (const entity of protection.tables) {
    const { columns: targets, metadata } = entity;
    // SQL cannot find a subject that is named inside JSON, so such a table is read whole.
    const where = targets.some(({ plan }) => namesSubjects(plan))
      ? undefined
      : whereSubjectMayBe(targets, [...keyIds]);
    for await (const rows of scanTable({ entity, targets, where, batchSize: DEFAULT_BATCH_SIZE })) {
      const cells = rows.flatMap((row) => targets.map((target) => cellOf(target, row)));
      const walks = cells.map((cell) => walkOf(cell, keyIds));
      const shares = await sharesOf(walks, keyIds, protection.encrypter.codec);
      for (const [at, row] of rows.entries()) {
        const fields = targets.flatMap((target, position) => {
          const index = at * targets.length + position;
          return shares[index].length > 0
            ? [[target.path, valueOf(cells[index], shares[index], walks[index])] as const]
            : [];
        });
        if (fields.length > 0)
          yield {
            source: metadata.tableName,
            type: metadata.name,
            key: keyOf(entity, row, keyIds),
            data: Object.fromEntries(fields),
          };
      }
    }
  }
}

function cellOf(target: ProtectedColumn, row: Row): Cell {
  return Cell.ofRaw(
    target,
    subjectChain(target.subjects, storedSubjectsIn(row)),
    row[target.column.databaseName],
  );
}

function walkOf(cell: Cell, keyIds: ReadonlySet<string>): Walk {
  const walk = new Walk(TEMP, { purpose: 'decrypt', groups: undefined });
  try {
    return cell.addTo(walk).finishNow();
  } catch (error) {
    // A fault in a stranger's row does not stop this subject's export.
    const isTheirs = cell.target.subjects.some(({ rule }) =>
      keyIds.has(keyIdIfAny(cell.subjects, rule.group) ?? ''),
    );
    if (isTheirs || !(error instanceof DataException)) throw error;
    return new Walk(TEMP, { purpose: 'decrypt', groups: undefined });
  }
}

function valueOf({ target, clear }: Cell, shares: readonly Share[], { sites }: Walk): unknown {
  const isAllTheirs =
    !namesSubjects(target.plan) && shares.length === sites.length && shares.every(({ isWhole }) => isWhole);
  if (isAllTheirs) return jsonSafe(transformFrom(target.column, clear));
  return target.plan.values === 'deep' ? dataOf(shares, ({ label }) => label) : shares[0].value;
}

function keyOf(
  { metadata, columns }: ProtectedEntity,
  row: Row,
  keyIds: ReadonlySet<string>,
): Record<string, unknown> {
  const subjects = columns.flatMap((target) => target.subjects);
  const shown = metadata.primaryColumns.filter((column) => {
    const asSubject = subjects.filter((subject) => subject.column === column);
    return (
      asSubject.length === 0 ||
      asSubject.some((subject) =>
        keyIds.has(keyIdIfAny(subjectChain([subject], storedSubjectsIn(row)), subject.rule.group) ?? ''),
      )
    );
  });
  return Object.fromEntries(
    shown.map((column) => [column.propertyPath, jsonSafe(storedSubjectsIn(row)(column))]),
  );
}

/** Whether the property's value can have subjects of its own. */
function namesSubjects(property: PropertyPlan, seen = new Set<PropertyPlan>()): boolean {
  if (property.keySubjects.length > 0) return true;
  if (property.values !== 'deep' || seen.has(property)) return false;
  seen.add(property);
  return [...hintedClassesOf(property.typeHint, property.property), ...toArray(property.designType)]
    .flatMap((type) => TEMP.planOf(type) ?? [])
    .some(
      (plan) => plan.subjects.length > 0 || plan.properties.some((nested) => namesSubjects(nested, seen)),
    );
}
