import type { PrefixedKey, TableLookUp } from '../keys/erasure/table-look-ups';
import type { SubjectRule } from '../schema/plan';
import { keyIdIfAny } from '../schema/subjects';
import { type Inspected, inspectRows } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordStore } from './record-store';
import { scanStore } from './scan';

type Choice = (rule: SubjectRule, field: RecordField, store: RecordStore) => boolean;

/** Answers from the stores of one database. */
export class StoreLookUp implements TableLookUp {
  constructor(
    private readonly codec: RecordCodec,
    private readonly stores: () => readonly RecordStore[],
  ) {}

  usesPrefix(prefix: string, onlyInRollout: boolean): boolean {
    const isChosen = hasPrefix(prefix, onlyInRollout);
    return this.stores().some((store) => fieldsOf(store, isChosen).length > 0);
  }

  hasClearValues(key: PrefixedKey, onlyInRollout: boolean): Promise<boolean> {
    return this.some(
      key,
      hasPrefix(key.prefix, onlyInRollout),
      ({ findings, isGone }) => !isGone && (findings.has('plaintext') || findings.has('legacy')),
    );
  }

  tablesUnder(prefixes: readonly string[]): string[] {
    const isUnder = (store: RecordStore): boolean =>
      fieldsOf(store, ({ prefix }) => prefixes.includes(prefix)).length > 0;
    return this.stores()
      .filter(isUnder)
      .map(({ source }) => source);
  }

  isUsedElsewhere(key: PrefixedKey, tables: readonly string[]): Promise<boolean> {
    return this.some(
      key,
      ({ prefix, formerPrefixes }, _field, { source }) =>
        !tables.includes(source) && (prefix === key.prefix || formerPrefixes.includes(key.prefix)),
      ({ cell, findings, isGone }, { prefix }) =>
        !isGone && (prefix === key.prefix ? cell?.clear != null : findings.has('old-keys')),
    );
  }

  /** Whether a value of a chosen subject with the key's id passes the test. */
  private async some(
    { prefix, keyId }: PrefixedKey,
    isChosen: Choice,
    test: (inspected: Inspected, rule: SubjectRule) => boolean,
  ): Promise<boolean> {
    const id = keyId.slice(prefix.length);
    for (const store of this.stores()) {
      const fields = fieldsOf(store, isChosen);
      const passes = (inspected: Inspected): boolean =>
        inspected.field.subjects.some(
          ({ rule }) =>
            isChosen(rule, inspected.field, store) &&
            keyIdIfAny(inspected.cell?.subjects, rule.group) === rule.prefix + id &&
            test(inspected, rule),
        );
      for await (const rows of fields.length > 0 ? scanStore(store, { fields, keyIds: [keyId] }) : [])
        if ((await inspectRows(this.codec, fields, rows)).flat().some(passes)) return true;
    }
    return false;
  }
}

function hasPrefix(prefix: string, onlyInRollout: boolean): Choice {
  return (rule, { rollout }) => rule.prefix === prefix && (!onlyInRollout || rollout !== undefined);
}

function fieldsOf(store: RecordStore, isChosen: Choice): RecordField[] {
  return store.fields.filter((field) => field.subjects.some(({ rule }) => isChosen(rule, field, store)));
}
