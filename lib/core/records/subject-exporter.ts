import { Readable } from 'node:stream';
import { batchesOf, toArray, typeNameOf } from '../../support/values';
import type { SubjectKeyOptions } from '../keys/erasure/prefix-choice';
import { subjectKeyIds } from '../keys/subject-key-ids';
import type { FieldEncrypter } from '../objects/field-encrypter';
import { copyEach, leadsToDecorated } from '../objects/walk/copy';
import { Walk } from '../objects/walk/walk';
import { invalidOption, rejectUnknownOptions } from '../options';
import { keyIdOf, type SubjectId } from '../schema/key-id';
import { type ExportedRecord, exportSourcesOf } from './exported-record';
import { dataOf, sharesOf } from './subject-share';

const BATCH_SIZE = 500;

/** A place besides the protected entities that holds personal data, such as an event store. */
export interface PersonalDataSource {
  readonly name: string;
  /** Instances of decorated classes, as they are stored. Fields of other subjects are left out for you. */
  read(subjectId: string): AsyncIterable<object> | Iterable<object> | Promise<Iterable<object>>;
}

/** Options of {@link SubjectExporter}'s methods. Keys are chosen as for `eraseSubject`. */
export interface ExportOptions extends SubjectKeyOptions {
  /** Sources for this call, besides those that were added. */
  sources?: readonly PersonalDataSource[];
  /** Adds the undecorated columns of the subject's own rows, but for those with `select: false` or `@Exclude`. */
  wholeRows?: boolean;
}

/** Answers access requests: one subject's decrypted personal data, from every protected entity and added source. */
export class SubjectExporter {
  private readonly sources: PersonalDataSource[] = [];

  constructor(private readonly encrypter: FieldEncrypter) {}

  /** Makes every later export read this source too. */
  addSource(source: PersonalDataSource): void {
    this.sources.push(source);
  }

  /** One record for each row or object that holds some of the subject's data. Erased values are left out. */
  async *exportSubject(id: SubjectId, options: ExportOptions = {}): AsyncIterable<ExportedRecord> {
    rejectUnknownOptions('exportSubject', options, [
      'of',
      'prefixes',
      'groups',
      'unprefixed',
      'sources',
      'wholeRows',
    ]);
    const { wholeRows = false } = options;
    if (typeof wholeRows !== 'boolean') throw invalidOption('The option wholeRows must be true or false.');
    const { schema, codec } = this.encrypter;
    const stores = exportSourcesOf(codec.keys);
    const byPrefix = await subjectKeyIds(codec.keys, schema, id, options);
    const keyIds = new Set(byPrefix.values());
    const sources = [...this.sources, ...(options.sources ?? [])];
    if (sources.length + stores.size === 0) {
      throw invalidOption('There is nothing to export from. Protect a data source, or add a source.');
    }
    const request = { keyIds, prefixes: new Set(byPrefix.keys()), types: toArray(options.of), wholeRows };
    for (const entities of stores) yield* entities(request);
    for (const source of sources) yield* this.readSource(source, keyIdOf(schema, id, 'The id'), keyIds);
  }

  /** The same as a stream of one JSON array. It resolves once the first record has been read without a failure. */
  async exportSubjectAsJson(id: SubjectId, options?: ExportOptions): Promise<Readable> {
    const records = this.exportSubject(id, options)[Symbol.asyncIterator]();
    const first = await records.next();
    async function* text(): AsyncGenerator<string> {
      yield '[';
      for (let next = first; !next.done; next = await records.next()) {
        yield `${next === first ? '' : ','}\n${JSON.stringify(next.value)}`;
      }
      yield '\n]\n';
    }
    return Readable.from(text(), { objectMode: false }).once('close', () => void records.return?.());
  }

  private async *readSource(
    source: PersonalDataSource,
    subjectId: string,
    keyIds: ReadonlySet<string>,
  ): AsyncGenerator<ExportedRecord> {
    const { schema, codec } = this.encrypter;
    for await (const batch of batchesOf(await source.read(subjectId), BATCH_SIZE)) {
      if (batch.some((object) => typeNameOf(object) === 'Object' && !leadsToDecorated(schema, object))) {
        throw invalidOption(
          `The source "${source.name}" gave a plain object, which has no decorators. Give class instances.`,
        );
      }
      const objects = await copyEach(schema, batch);
      const walks = objects.map((object) => {
        const walk = new Walk(schema, { purpose: 'decrypt', groups: undefined, search: true });
        walk.addTarget(object, undefined, undefined);
        return walk.finishNow();
      });
      for (const [index, shares] of (await sharesOf(walks, keyIds, codec)).entries()) {
        const data = dataOf(shares, ({ holder, key, label }) => (holder === objects[index] ? key : label));
        if (shares.length > 0) yield { source: source.name, type: typeNameOf(objects[index]), data };
      }
    }
  }
}
