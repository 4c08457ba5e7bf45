import { applicationOf, invalidOption, type PropertyPlan, type SubjectRule } from '../../core/spi';
import type { WayOut } from '../../nest/strict/way-out';
import { type TableInventory, tablesIn } from '../../typeorm/integration';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

/** Matched against a name in snake case. */
const LOOKS_PERSONAL = new RegExp(
  `(^|_)(${[
    '(first|last|full|middle|given|family|maiden|user|nick|display|sur)_?name|e_?mail|(tele)?phone|mobile|fax',
    'address|street|city|(zip|post|postal)_?code|zip|lat(itude)?|longitude|lng|ip',
    'birth(day|date)?|dob|gender|sex|nationality|religion|ethnicity|diagnosis|photo|avatar',
    'ssn|social_security|passport|(tax|national)_(id|number)|iban|(card|account|licen[cs]e)_number|salary',
  ].join('|')})(_|\\d|$)|^name$`,
);

type Layer = PropertyPlan['rules'][number]['layers'][number];
type Retention = Pick<NonNullable<Layer['retention']>, 'keep' | 'from' | 'overridesErasure' | 'precision'>;

interface Field {
  readonly class: string;
  readonly property: string;
  readonly protection: 'encrypted' | 'serialized' | 'nested';
  /** Innermost layer first. `subject` is null where an enclosing object or the caller supplies it. */
  readonly keys: readonly { group: string; prefix: string; subject: string | null; retention?: Retention }[];
  readonly columns: readonly { table: string; column: string; blindIndex: boolean; searchIndex?: string }[];
}

export interface InventoryFlags {
  waysOut?: boolean;
}

export async function inventory(
  workspace: Workspace,
  terminal: Terminal,
  flags: InventoryFlags,
): Promise<boolean> {
  const tables = (await workspace.connect()).flatMap((dataSource) =>
    tablesIn(dataSource, workspace.encrypter),
  );
  const { schema } = applicationOf(workspace.encrypter, 'The inventory');
  const fields = schema.classes
    .flatMap((type) => schema.planOf(type) ?? [])
    .sort((a, b) => a.type.name.localeCompare(b.type.name, 'en'))
    .flatMap((plan) => plan.properties.map((property) => fieldOf(plan.subjects, property, tables)));
  const flagged = tables.flatMap(({ table, entity, others }) =>
    others
      .filter(({ property, column }) => [property, column].some(looksPersonal))
      .map((column) => ({ entity, table, ...column })),
  );
  const onErasure = tables.flatMap(({ table, onErasure: rules }) =>
    rules.map((rule) => ({ table, ...rule })),
  );
  const markdown = [
    '# Personal data',
    markdownTable(['Field', 'Protection', 'Key', 'Column', 'Retention'], fields.map(cellsOf)),
    '## Rows and columns that an erasure removes',
    markdownTable(
      ['Entity', 'Key', 'On erasure'],
      onErasure.map(({ entity, table, action, columns, prefix, subject }) => [
        entity,
        `${prefix}{${subject}}`,
        action === 'delete'
          ? `deletes the rows of ${table}`
          : `empties ${columns.map((column) => `${table}.${column}`).join(', ')}`,
      ]),
    ),
    '## Columns that look personal and are not encrypted',
    markdownTable(
      ['Field', 'Column'],
      flagged.map(({ entity, property, table, column }) => [`${entity}.${property}`, `${table}.${column}`]),
    ),
  ];
  const waysOut = flags.waysOut ? await waysOutIn(workspace) : undefined;
  if (waysOut) {
    const rows = waysOut.map(({ name, kind, status, fix = '' }) => [name, kind, status, fix]);
    markdown.push('## Ways out', markdownTable(['Name', 'Kind', 'Status', 'Fix'], rows));
  } else if (workspace.config.module) {
    markdown.push(
      '## Ways out',
      'They exist only in a running application. `--ways-out` starts it to list them.',
    );
  }
  terminal.result({ fields, onErasure, flagged, waysOut }, markdown.join('\n\n'));
  return true;
}

async function waysOutIn({ config }: Workspace): Promise<WayOut[]> {
  if (!config.module) throw invalidOption('--ways-out needs a configuration that names the module.');
  // Nest is loaded only for a configuration that has a module.
  const { waysOutOf } = await import('../loading/ways-out.js');
  return waysOutOf(config.module);
}

function fieldOf(
  own: readonly SubjectRule[],
  property: PropertyPlan,
  tables: readonly TableInventory[],
): Field {
  const { rules } = property;
  const subjects = [...property.keySubjects, ...own];
  return {
    class: property.owner.name,
    property: property.property,
    protection: rules.length === 0 ? 'nested' : rules[0].storage ? 'serialized' : 'encrypted',
    keys: rules
      .flatMap(({ layers }) => layers)
      .map(({ group, retention }) => {
        const subject = subjects.find((rule) => rule.group === group);
        return {
          group,
          prefix: subject?.prefix ?? '',
          subject: subject?.property ?? null,
          retention: retention && shown(retention),
        };
      }),
    columns: tables.flatMap(({ table, encrypted }) =>
      encrypted
        .filter((target) => target.owner === property.owner && target.property === property.property)
        .map(({ column, isIndexed, searchIndex }) => ({ table, column, blindIndex: isIndexed, searchIndex })),
    ),
  };
}

function cellsOf({ class: owner, property, protection, keys, columns }: Field): string[] {
  const keyNames = keys.map(
    ({ group, prefix, subject }) =>
      `${prefix}{${subject ?? 'enclosing subject'}}${group && ` (group ${group})`}`,
  );
  const periods = keys.flatMap(({ retention }) => (retention ? describeRetention(retention) : []));
  return [
    `${owner}.${property}`,
    protection,
    keyNames.join(', then '),
    columns.map(describeColumn).join(', '),
    periods.join('; '),
  ];
}

function describeColumn({ table, column, blindIndex, searchIndex }: Field['columns'][number]): string {
  const search = searchIndex === 'none' ? 'searchable' : searchIndex && `${searchIndex} search index`;
  const notes = [blindIndex && 'blind index', search].filter(Boolean).join(', ');
  return `${table}.${column}${notes && ` (${notes})`}`;
}

function shown({ keep, from, overridesErasure, precision }: Retention): Retention {
  return { keep, from, overridesErasure, precision };
}

function describeRetention({ keep, from, overridesErasure, precision }: Retention): string {
  const parts = Object.entries(keep).flatMap(([units, amount]) =>
    amount > 0 ? count(amount, units.slice(0, -1)) : [],
  );
  const period = `${parts.join(' ') || '0 days'} from ${from ?? 'writing'}, to the end of the ${precision}`;
  return overridesErasure ? `${period}, also after an erasure` : period;
}

function looksPersonal(name: string): boolean {
  return LOOKS_PERSONAL.test(name.replace(/(?<=[a-z])(?=[A-Z])|\./g, '_').toLowerCase());
}

function markdownTable(header: readonly string[], rows: readonly (readonly string[])[]): string {
  if (rows.length === 0) return 'None.';
  const escaped = (cell: string): string =>
    cell.replace(/[\\|<>[\]`*&]|(?<!\w)_|_(?!\w)/g, '\\$&').replace(/\s+/g, ' ');
  return [header, header.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.map(escaped).join(' | ')} |`)
    .join('\n');
}
