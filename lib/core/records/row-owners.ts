// Whose a row is. An id alone does not say: with a key for each invoice, customer 7 and invoice 7 are spelled alike,
// and that invoice is most likely another customer's.

import { type Class, lineageOf } from '../../support/values';
import { ConfigurationException, ErrorCode } from '../exceptions';
import type { Schema } from '../schema/schema';
import type { Row } from './record-store';
import { identityOf, idsAmong, keyIdIn, rowsOf, type SubjectField, type SubjectTable } from './subject-table';

const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

/** Who an export is for. */
export interface Requester {
  readonly keyIds: ReadonlySet<string>;
  readonly prefixes: ReadonlySet<string>;
  /** The classes that the caller said the id belongs to. */
  readonly types: readonly Class[];
}

/** A row that is its own subject, and whose key spells the requester's id. */
interface Namesake {
  readonly table: SubjectTable;
  readonly subject: SubjectField;
  readonly row: Row;
}

/** Tells the requester's rows from those of other people, in one database. */
export class RowOwners {
  /** The requester's key ids, without those that turned out to be the key of another person's row. */
  readonly keyIds: Set<string>;
  /** The identities of the namesakes that are somebody else's, by their table's source. */
  private readonly strangers = new Map<string, Set<string>>();

  private constructor(
    private readonly schema: Schema,
    private readonly requester: Requester,
  ) {
    this.keyIds = new Set(requester.keyIds);
  }

  /** Throws if the id stands for two different things, and nothing says which is meant. */
  static async find(
    schema: Schema,
    tables: readonly SubjectTable[],
    requester: Requester,
  ): Promise<RowOwners> {
    const owners = new RowOwners(schema, requester);
    // No two things share a UUID by chance.
    if ([...requester.keyIds].every((keyId) => UUID.test(keyId))) return owners;
    const meant: Namesake[] = [];
    for await (const namesake of owners.namesakesIn(tables)) {
      if (owners.isOfAnotherKind(namesake, tables) || owners.belongsToAnother(namesake))
        owners.exclude(namesake);
      else meant.push(namesake);
    }
    owners.requireOneKind(meant);
    return owners;
  }

  isStrangers(table: Pick<SubjectTable, 'source' | 'key'>, row: Row): boolean {
    return this.strangers.get(table.source)?.has(identityOf(table, row)) ?? false;
  }

  /** Whether the undecorated columns are the requester's too. In a row that people share, they may be anyone's. */
  ownsWhole(table: SubjectTable, row: Row): boolean {
    const named = mainSubjectsOf(table).filter(({ name }) => row[name] !== null);
    const isTheirs = named.length > 0 && named.every(({ name }) => this.namesRequester(table, row, name));
    return isTheirs && !this.isStrangers(table, row);
  }

  /** Whether the column holds the id of a subject who is not the requester. A row's own number is nobody's. */
  namesAnother(table: SubjectTable, row: Row, column: string): boolean {
    const isPerson = table.subjects.some((subject) => subject.name === column && !subject.isOwnKey);
    return isPerson && row[column] !== null && !this.namesRequester(table, row, column);
  }

  private namesRequester({ subjects }: SubjectTable, row: Row, column: string): boolean {
    return subjects.some((subject) => subject.name === column && this.isRequester(row, subject));
  }

  private isRequester(row: Row, subject: SubjectField): boolean {
    return (
      this.requester.prefixes.has(subject.rule.prefix) &&
      this.keyIds.has(keyIdIn(this.schema, row, subject) ?? '')
    );
  }

  private async *namesakesIn(tables: readonly SubjectTable[]): AsyncGenerator<Namesake> {
    for (const table of tables) {
      const subject = this.ownKeyOf(table);
      if (!subject) continue;
      for await (const rows of rowsOf(table, { ids: idsAmong(this.requester.keyIds, subject) }))
        for (const row of rows) if (this.isNamesake(table, subject, row)) yield { table, subject, row };
    }
  }

  /** A row that names the requester in another column too is theirs whatever its number. */
  private isNamesake({ subjects }: SubjectTable, own: SubjectField, row: Row): boolean {
    const matching = subjects.filter((subject) => this.isRequester(row, subject));
    return matching.length > 0 && matching.every(({ name }) => name === own.name);
  }

  private ownKeyOf(table: SubjectTable): SubjectField | undefined {
    const own = table.subjects.filter((subject) => subject.isOwnKey);
    return own.find(({ rule }) => this.requester.prefixes.has(rule.prefix));
  }

  /** Two tables that each count their rows give one number to different things. */
  private isOfAnotherKind({ table, subject }: Namesake, tables: readonly SubjectTable[]): boolean {
    const isRival = (other: SubjectTable): boolean =>
      other.source !== table.source &&
      other.subjects.some(({ isCounted, rule }) => isCounted && rule.prefix === subject.rule.prefix);
    return (
      Boolean(subject.isCounted) &&
      !this.isNamed(table.type) &&
      tables.some((other) => this.isNamed(other.type) && isRival(other))
    );
  }

  private belongsToAnother(namesake: Namesake): boolean {
    const holders = this.holdersOf(namesake).filter(({ name }) => namesake.row[name] !== null);
    return holders.length > 0 && !holders.some((holder) => this.isRequester(namesake.row, holder));
  }

  /** The columns that say whom a row belongs to, among people of the requester's kind. */
  private holdersOf({ table, subject }: Namesake): SubjectField[] {
    const isOfTheirKind = ({ rule, refersTo }: SubjectField): boolean =>
      this.isNamed(refersTo) || (rule.prefix !== '' && rule.prefix !== subject.rule.prefix);
    const isMain = ({ rule, refersTo }: SubjectField): boolean =>
      rule.group === '' && !(this.isNamed(table.type) && refersTo && !this.isNamed(refersTo));
    const inDefaultGroup = table.subjects.filter(isMain);
    const others = [...table.subjects, ...table.references].filter(isOfTheirKind);
    return [...inDefaultGroup, ...others].filter(
      ({ name, rule, refersTo }) =>
        name !== subject.name && refersTo !== table.type && this.requester.prefixes.has(rule.prefix),
    );
  }

  /** A key that is the row's alone may also encrypt other rows, such as an invoice's lines. */
  private exclude(namesake: Namesake): void {
    const { table, row, subject } = namesake;
    this.strangers.set(table.source, new Set(this.strangers.get(table.source)).add(identityOf(table, row)));
    const holders = this.holdersOf(namesake);
    const isRowsAlone =
      holders.length > 0 && holders.every(({ rule }) => rule.prefix !== subject.rule.prefix);
    if (isRowsAlone && this.belongsToAnother(namesake))
      this.keyIds.delete(keyIdIn(this.schema, row, subject) ?? '');
  }

  private requireOneKind(meant: readonly Namesake[]): void {
    const isHeldByRequester = (namesake: Namesake): boolean =>
      this.holdersOf(namesake).some((holder) => this.isRequester(namesake.row, holder));
    const counted = meant.filter((namesake) => namesake.subject.isCounted && !isHeldByRequester(namesake));
    const names = new Map(counted.map(({ table }) => [table.source, table.name]));
    if (names.size < 2) return;
    throw new ConfigurationException(
      ErrorCode.AmbiguousErasure,
      `${[...names.values()].join(' and ')} each number their own rows, and each has one with this id. These may be ` +
        `different people's, so nothing was exported. Name the one class that the id belongs to with of: TheClass.`,
    );
  }

  private isNamed(type: Class | undefined): boolean {
    const isKin = (a: Class, b: Class): boolean => lineageOf(a).includes(b) || lineageOf(b).includes(a);
    return type !== undefined && this.requester.types.some((named) => isKin(named, type));
  }
}

/** The subjects whose row it is: those of the default group, or else the row's own key, or else all. */
export function mainSubjectsOf<Field extends SubjectField>({
  subjects,
}: {
  subjects: readonly Field[];
}): Field[] {
  const choices = [
    subjects.filter(({ rule }) => rule.group === ''),
    subjects.filter((subject) => subject.isOwnKey),
    [...subjects],
  ];
  return choices.find((choice) => choice.length > 0) ?? [];
}
