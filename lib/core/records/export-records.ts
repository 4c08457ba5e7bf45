import { jsonSafe } from '../../support/json-safe';
import { toArray } from '../../support/values';
import { DataException } from '../exceptions';
import { Walk } from '../objects/walk/walk';
import { hintedClassesOf } from '../schema/class-transformer';
import type { PropertyPlan } from '../schema/plan';
import type { Schema } from '../schema/schema';
import { keyIdIfAny, Subject } from '../schema/subjects';
import type { ExportedRecord } from './exported-record';
import type { RecordCodec } from './record-codec';
import type { RecordStore, Row } from './record-store';
import { scanStore } from './scan';
import { StagedCell } from './staged-cell';
import { dataOf, type Share, sharesOf } from './subject-share';

/** The subject's share of each record of the store, in batches, by the row that it comes from. */
export async function* exportRecords(
  codec: RecordCodec,
  store: RecordStore,
  keyIds: ReadonlySet<string>,
  isSkipped: (row: Row) => boolean,
): AsyncGenerator<Map<Row, ExportedRecord>> {
  const { schema } = codec;
  const { fields } = store;
  // A database cannot find a subject that is named inside JSON, so such a store is read whole.
  const nestsSubjects = fields.map(({ plan }) => namesSubjects(schema, plan));
  for await (const page of scanStore(store, { keyIds: nestsSubjects.includes(true) ? undefined : keyIds })) {
    const rows = page.filter((row) => !isSkipped(row));
    const records = new Map<Row, ExportedRecord>();
    const cells = rows.flatMap((row) => fields.map((field) => StagedCell.inRow(schema, field, row)));
    const walks = cells.map((cell) => walkOf(schema, cell, keyIds));
    const shares = await sharesOf(walks, keyIds, codec.fieldCodec);
    for (const [at, row] of rows.entries()) {
      const data = fields.flatMap(({ path }, position) => {
        const index = at * fields.length + position;
        if (shares[index].length === 0) return [];
        return [[path, valueOf(cells[index], shares[index], walks[index], nestsSubjects[position])] as const];
      });
      if (data.length === 0) continue;
      records.set(row, {
        source: store.source,
        type: store.name,
        key: shownKeyOf(schema, store, row, keyIds),
        data: Object.fromEntries(data),
      });
    }
    if (records.size > 0) yield records;
  }
}

function walkOf(schema: Schema, cell: StagedCell, keyIds: ReadonlySet<string>): Walk {
  const newWalk = (): Walk => new Walk(schema, { purpose: 'decrypt', groups: undefined });
  try {
    return cell.addTo(newWalk()).finishNow();
  } catch (error) {
    // A fault in a stranger's row does not stop this subject's export.
    const isTheirs = cell.field.subjects.some(({ rule }) =>
      keyIds.has(keyIdIfAny(cell.subjects, rule.group) ?? ''),
    );
    if (isTheirs || !(error instanceof DataException)) throw error;
    return newWalk();
  }
}

function valueOf(
  { field, clear }: StagedCell,
  shares: readonly Share[],
  { sites }: Walk,
  nestsSubjects: boolean,
): unknown {
  const isAllTheirs =
    !nestsSubjects && shares.length === sites.length && shares.every(({ isWhole }) => isWhole);
  if (isAllTheirs) return jsonSafe(field.toApplication(clear));
  return field.plan.values === 'deep' ? dataOf(shares, ({ label }) => label) : shares[0].value;
}

/** The primary key, without the parts that identify someone else. */
function shownKeyOf(
  schema: Schema,
  { key, fields }: RecordStore,
  row: Row,
  keyIds: ReadonlySet<string>,
): Row {
  const subjects = fields.flatMap((field) => field.subjects);
  const shown = key.flatMap((part) => {
    const id = part.fromStored(row[part.name]);
    const rules = subjects.filter(({ name }) => name === part.name).map(({ rule }) => rule);
    const isTheirs = rules.some((rule) =>
      keyIds.has(keyIdIfAny(new Subject(schema, rule, id, undefined), rule.group) ?? ''),
    );
    return rules.length === 0 || isTheirs ? [[part.path, jsonSafe(id)] as const] : [];
  });
  return Object.fromEntries(shown);
}

/** Whether the property's value can have subjects of its own. */
export function namesSubjects(
  schema: Schema,
  property: PropertyPlan,
  seen = new Set<PropertyPlan>(),
): boolean {
  if (property.keySubjects.length > 0) return true;
  if (property.values !== 'deep' || seen.has(property)) return false;
  seen.add(property);
  return [...hintedClassesOf(property.typeHint, property.property), ...toArray(property.designType)]
    .flatMap((type) => schema.planOf(type) ?? [])
    .some(
      (plan) =>
        plan.subjects.length > 0 || plan.properties.some((nested) => namesSubjects(schema, nested, seen)),
    );
}
