import { isDeepStrictEqual } from 'node:util';
import {
  type RecordCodec,
  type RecordField,
  type RecordStore,
  indexDeclarationsOf,
} from '../../lib/core/spi';

type Row = Record<string, any>;

class DuplicateError extends Error {}

const same = (value: unknown) => value;

/** A whole adapter for a database that is an array, made only of what `spi.ts` offers. Its key is `id`. */
export class MemoryStore implements RecordStore {
  readonly name: string;
  readonly source: string;
  readonly key = [{ name: 'id', path: 'id', fromStored: same }];
  readonly fields: RecordField[];
  readonly rows: Row[] = [];

  constructor(
    private readonly codec: RecordCodec,
    type: any,
    unique: string[] = [],
  ) {
    this.name = type.name;
    this.source = type.name.toLowerCase();
    const { subjects: rules, properties } = codec.schema.planOf(type);
    const subjects = rules.map((rule) => ({ rule, name: rule.property, fromStored: same }));
    this.fields = properties.map((plan) => {
      const { property: path, label } = plan;
      const indexes = indexDeclarationsOf(type).filter(({ property }) => property === path);
      return {
        ...{ plan, path, label, subjects, fromStored: same, toStored: same, toApplication: same },
        name: plan.rules[0]?.storage?.property ?? path,
        shape: plan.values === 'deep' ? 'json' : 'text',
        indexes: indexes.map((index) => ({
          name: index.column,
          scheme: index.schemeFor(`${this.source}.${index.column}`),
          isUnique: unique.includes(path) && index.decorator === 'BlindIndex',
        })),
      };
    });
  }

  async save(entity: Row) {
    const cells = this.fields.map((field) => {
      const value = entity[field.path] ?? null;
      const subjectIds = field.subjects.map(({ name }) => entity[name]);
      return { field, subjectIds, value: field.shape === 'json' ? this.codec.asJson(field, value) : value };
    });
    const row = { ...entity };
    (await this.codec.encrypt([cells]))[0].forEach(({ stored, tokens }, at) => {
      const { path, name, indexes } = this.fields[at];
      delete row[path];
      Object.assign(
        row,
        { [name]: stored },
        ...indexes.map((index, position) => ({ [index.name]: tokens[position] })),
      );
    });
    this.rows.push(row);
  }

  async findBy(path: string, value: string) {
    const [index] = this.fields.find((field) => field.path === path).indexes;
    await this.codec.tokens.load();
    const tokens = this.codec.tokens.toFind(index.scheme, value);
    return this.load(this.rows.filter((row) => tokens.includes(row[index.name])));
  }

  async load(rows = this.rows) {
    const placements = this.fields.map((field) => ({
      field,
      key: field.name,
      subjectKeys: field.subjects.map(({ name }) => name),
    }));
    const clear = await this.codec.decrypt(rows, {
      placements,
      present: (_field, value) => value,
      mayRepeat: false,
    });
    return clear.map((row) => ({
      id: row.id,
      ...Object.fromEntries(this.fields.map(({ path, name }) => [path, row[name]])),
    }));
  }

  async count() {
    return this.rows.length;
  }

  async scan({ after, limit }, rows = this.rows) {
    const sorted = rows.toSorted((a, b) => (a.id < b.id ? -1 : 1));
    return structuredClone(sorted.filter(({ id }) => !after || id > after[0]).slice(0, limit));
  }

  readBySubject(ids, page) {
    return this.scan(
      page,
      this.rows.filter((row) => [...ids].some(([name, own]) => own.includes(row[name]))),
    );
  }

  async compareAndSet(_fields, changes) {
    const next = structuredClone(this.rows);
    const outcome = { written: 0, newer: [] };
    for (const { row, values } of changes) {
      const now = next.find(({ id }) => id === row.id);
      if (isDeepStrictEqual(now, row)) outcome.written += Number(Boolean(Object.assign(now, values)));
      else if (now) outcome.newer.push(structuredClone(now));
    }
    for (const index of this.fields.flatMap(({ indexes }) => indexes).filter(({ isUnique }) => isUnique)) {
      const tokens = next.map((row) => row[index.name]).filter(Boolean);
      if (new Set(tokens).size < tokens.length) throw new DuplicateError();
    }
    this.rows.splice(0, Infinity, ...next);
    return outcome;
  }

  isDuplicate(error: unknown) {
    return error instanceof DuplicateError;
  }
}
