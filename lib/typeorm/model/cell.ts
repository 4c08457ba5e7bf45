import { isPlainObject, type Properties } from '../../support/values';
import type { Subject } from '../../core/schema/subjects';
import type { Walk } from '../../core/objects/walk/walk';
import type { ProtectedColumn } from './protected-entity';

/** One protected column of one row, held apart from the entity so that the walk can change it freely. */
export class Cell {
  private readonly holder: Properties = {};

  private constructor(
    readonly target: ProtectedColumn,
    readonly subjects: Subject | undefined,
  ) {}

  /** The value must have been through the column's transformer, and must be the cell's own to change. */
  static ofClear(target: ProtectedColumn, subjects: Subject | undefined, value: unknown): Cell {
    const cell = new Cell(target, subjects);
    cell.holder[target.plan.property] = value;
    // The form of what is in the storage field decides the form of the ciphertext.
    if (target.isSerialized && target.shape === 'bytes')
      cell.holder[target.column.propertyName] = Buffer.alloc(0);
    return cell;
  }

  static ofStored(target: ProtectedColumn, subjects: Subject | undefined, value: unknown): Cell {
    const cell = new Cell(target, subjects);
    cell.holder[target.column.propertyName] = value;
    return cell;
  }

  /** From what the driver returned, which stays as it is. */
  static ofRaw(target: ProtectedColumn, subjects: Subject | undefined, raw: unknown): Cell {
    const { bare } = target;
    return Cell.ofStored(
      target,
      subjects,
      copyOf(bare.entityMetadata.connection.driver.prepareHydratedValue(raw, bare)),
    );
  }

  /** A cell with a copy of this one's clear value. */
  under(subjects: Subject | undefined): Cell {
    return Cell.ofClear(this.target, subjects, this.target.isSerialized ? this.clear : copyOf(this.clear));
  }

  get clear(): unknown {
    return this.holder[this.target.plan.property] ?? null;
  }

  /** What to give the driver. */
  get raw(): unknown {
    const { bare, isSerialized } = this.target;
    const stored = this.holder[bare.propertyName] ?? null;
    if (isSerialized && (stored as { length: number } | null)?.length === 0) return null;
    return bare.entityMetadata.connection.driver.preparePersistentValue(stored, bare) as unknown;
  }

  addTo(walk: Walk): Walk {
    const { plan } = this.target;
    walk.addProperty(this.holder, plan.property, plan, this.subjects);
    return walk;
  }
}

/** Copies the arrays and records that the walk would change in place. */
function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  return isPlainObject(value)
    ? Object.fromEntries(Object.entries(value).map(([key, member]) => [key, copyOf(member)]))
    : value;
}
