import type { EntityMetadata } from 'typeorm';
import type { ProtectedColumn, SubjectColumn } from '../model/protected-entity';
import type { Protection } from '../protection';
import { Boxed } from '../seam/boxed-values';
import type { ReadAdapter } from '../seam/entity-reader';
import type { Column, Row, Selection } from '../seam/internals';
import { standIn } from '../seam/virtual-columns';
import { decryptRows, type Placement } from './decrypt-rows';

/**
 * Decrypts one query's rows before TypeORM hydrates them, so that transformers and listeners see clear values,
 * and selects the subjects that the query left out.
 */
export class EntityRead implements ReadAdapter {
  /** The rows as the database gave them. */
  raw?: Row[];
  private readonly placements = new Map<string, Placement[]>();

  constructor(
    private readonly protection: Protection,
    private readonly hasJoins: boolean,
  ) {}

  extraSelections(
    alias: string,
    metadata: EntityMetadata,
    present: readonly Selection[],
    selectionOf: (column: Column) => Selection,
  ): Selection[] {
    const placements: Placement[] = [];
    this.placements.set(alias, placements);
    const position = [...this.placements.keys()].indexOf(alias);
    const isPresent = ({ aliasName }: Selection): boolean =>
      present.some((selection) => selection.aliasName === aliasName);
    const extras: Selection[] = [];
    const keyOf = (column: Column): string => {
      const selection = selectionOf(column);
      if (isPresent(selection)) return selection.aliasName;
      // Under a name of its own, so that the entity does not get a property that was not asked for.
      const aliasName = `gdpr_subject_${position}_${extras.length}`;
      extras.push({ selection: selection.selection, aliasName });
      return aliasName;
    };

    const keysBySubjects = new Map<readonly SubjectColumn[], Map<Column, string>>();
    for (const target of present.length > 0 ? (this.protection.entityOf(metadata)?.columns ?? []) : []) {
      const selection = selectionOf(target.column);
      if (!isPresent(selection)) continue;
      const subjectKeys =
        keysBySubjects.get(target.subjects) ??
        new Map(target.subjects.map(({ column }) => [column, keyOf(column)]));
      keysBySubjects.set(target.subjects, subjectKeys);
      placements.push({ target, key: selection.aliasName, subjectKeys });
    }
    return extras;
  }

  async rowsToHydrate(raw: Row[]): Promise<Row[]> {
    this.raw = raw;
    const placements = [...this.placements.values()].flat();
    return placements.length > 0
      ? decryptRows(this.protection.encrypter, raw, {
          placements,
          present: forHydration,
          mayRepeat: this.hasJoins,
        })
      : raw;
  }
}

function forHydration({ isSerialized }: ProtectedColumn, clear: unknown, isErased = false): Boxed {
  return new Boxed(isSerialized ? standIn(clear) : clear, isErased);
}
