import type { EntityMetadata } from 'typeorm';
import type { ProtectedColumn, SubjectColumn } from '../model/protected-entity';
import type { Protection } from '../protection';
import { Boxed } from '../seam/boxed-values';
import type { ReadAdapter } from '../seam/entity-reader';
import type { Column, Row, Selection } from '../seam/internals';
import { type Replaced, Replacement, watchReplacements } from '../seam/replaced-columns';
import { carrierOf } from '../seam/virtual-columns';
import type { BorrowedRunner } from './borrowed-runner';

export type Placement = { field: ProtectedColumn; key: string; subjectKeys: readonly string[] };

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
    private readonly runner: BorrowedRunner | undefined,
    /** Set for `save` and `remove`, which must be able to repair or delete a damaged row. */
    private readonly skipsDamage: boolean,
  ) {}

  extraSelections(
    alias: string,
    metadata: EntityMetadata,
    present: readonly Selection[],
    selectionOf: (column: Column) => Selection,
  ): Selection[] {
    const placements: Placement[] = [];
    this.placements.set(alias, placements);
    const names = new Set<string>();
    for (const { aliasName } of present) names.add(aliasName);
    const isPresent = ({ aliasName }: Selection): boolean => names.has(aliasName);
    const extras: Selection[] = [];
    const keyOf = (column: Column): string => {
      const selection = selectionOf(column);
      if (isPresent(selection)) return selection.aliasName;
      // Under a name of its own, so that the entity does not get a property that was not asked for.
      const position = [...this.placements.keys()].indexOf(alias);
      const aliasName = `gdpr_subject_${position}_${extras.length}`;
      extras.push({ selection: selection.selection, aliasName });
      return aliasName;
    };

    const keysBySubjects = new Map<readonly SubjectColumn[], string[]>();
    for (const target of present.length > 0 ? this.protection.model.columnsOf(metadata) : []) {
      const selection = selectionOf(target.column);
      if (!isPresent(selection)) continue;
      const subjectKeys =
        keysBySubjects.get(target.subjects) ?? target.subjects.map(({ column }) => keyOf(column));
      keysBySubjects.set(target.subjects, subjectKeys);
      placements.push({ field: target, key: selection.aliasName, subjectKeys });
    }
    return extras;
  }

  rowsToHydrate(raw: Row[]): Promise<Row[]> {
    this.raw = raw;
    const placements = ([] as Placement[]).concat(...this.placements.values());
    if (placements.length === 0 || raw.length === 0) return Promise.resolve(raw);
    const rows = this.protection.codec[this.skipsDamage ? 'decryptWhatIsSound' : 'decrypt'](raw, {
      placements,
      present: (field, clear, replaced) => this.forHydration(field, clear, replaced),
      mayRepeat: this.hasJoins,
    });
    return this.runner?.releasedDuring(rows) ?? rows;
  }

  private forHydration(field: ProtectedColumn, clear: unknown, replaced?: Replaced): Boxed {
    const value = field.isSerialized ? carrierOf(clear) : clear;
    if (!replaced) return new Boxed(value);
    // What `save` loads to compare with is not marked, so that it takes the same replacement for no change.
    if (this.skipsDamage) return new Boxed(value, (property) => property);
    return new Boxed(value, (property, column) => {
      watchReplacements(field, column);
      return new Replacement(property, replaced);
    });
  }
}
