import type { EntityMetadata } from 'typeorm';
import type { Class } from '../../support/values';
import type { Column } from '../seam/internals';

type Embedded = EntityMetadata['embeddeds'][number];

/** The entity's class or an embedded one, with the path to it. */
export interface Holder {
  readonly type: Class;
  /** Empty, or ending in a dot. */
  readonly path: string;
  readonly above?: Holder;
}

export function holdersOf(metadata: EntityMetadata): Holder[] {
  const within = (holder: Holder, embeddeds: readonly Embedded[]): Holder[] => [
    holder,
    ...embeddeds.flatMap(({ type, propertyPath, embeddeds: inner }) =>
      within({ type: type as Class, path: `${propertyPath}.`, above: holder }, inner),
    ),
  ];
  return within({ type: metadata.target as Class, path: '' }, metadata.embeddeds).filter(
    ({ type }) => typeof type === 'function',
  );
}

/** With single-table inheritance, a parent's queries also reach its children's columns. */
export function familyHoldersOf(metadata: EntityMetadata): Holder[] {
  return [metadata, ...metadata.childEntityMetadatas].flatMap(holdersOf);
}

export function columnAt(metadata: EntityMetadata, { path }: Holder, property: string): Column | undefined {
  return metadata.columns.find(({ propertyPath }) => propertyPath === path + property);
}
