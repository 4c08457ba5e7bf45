import type { IndexScheme, RecordCodec } from '../../core/spi';
import { isTextOrBytes } from '../../support/values';
import type { PersonalColumns } from '../model/protected-entity';
import { aliasesOf, type Builder, internalsOf, mainMetadataOf } from '../seam/internals';

interface Operator {
  readonly type: string;
  readonly value: unknown;
  readonly child?: Operator;
}

/** A value in a condition. It becomes a token when the statement is sent, since the engine may not be open before. */
export class IndexParameter {
  readonly #value: string | Uint8Array;

  constructor(
    private readonly scheme: IndexScheme,
    value: string | Uint8Array,
  ) {
    this.#value = value;
  }

  tokenBy(codec: RecordCodec): string {
    return codec.tokenFor(this.scheme, { equals: this.#value });
  }
}

/** The SQL for a find condition on an encrypted column, or `undefined` if the path names no such column. */
export function conditionOn(
  personal: PersonalColumns,
  builder: Builder,
  aliasPath: string,
  value: unknown,
): string | undefined {
  const scopes = builder.expressionMap.aliasNamePrefixingEnabled
    ? [...aliasesOf(builder)].map(([alias, metadata]) => [`${alias}.`, metadata] as const)
    : [['', mainMetadataOf(builder)] as const];
  for (const [prefix, metadata] of scopes) {
    const target = personal
      .columnsOf(metadata)
      .find(({ column }) => prefix + column.propertyPath === aliasPath);
    if (target) return new Condition(personal, builder, target, prefix).on(value);
  }
  return undefined;
}

class Condition {
  constructor(
    private readonly personal: PersonalColumns,
    private readonly builder: Builder,
    private readonly target: ReturnType<PersonalColumns['columnsOf']>[number],
    private readonly prefix: string,
  ) {}

  on(value: unknown): string {
    const column = this.prefix + this.target.column.propertyPath;
    if (value === null) return `${column} IS NULL`;
    if (!isOperator(value)) return this.among([value]);
    switch (value.type) {
      case 'isNull':
        return `${column} IS NULL`;
      case 'not':
        // An erased row has no index value, and differs from whatever is asked.
        return `(${column} IS NOT NULL AND NOT (${this.on(value.child ?? value.value)}))`;
      case 'equal':
        return this.among([value.value]);
      case 'in':
      case 'any':
        return this.among(value.value as unknown[]);
      case 'and':
      case 'or':
        return `(${(value.value as unknown[]).map((part) => this.on(part)).join(` ${value.type.toUpperCase()} `)})`;
      default:
        throw this.personal.refusal(
          this.target.label,
          `is encrypted, so the database cannot apply "${value.type}" to it. Load the rows and filter them in code.`,
        );
    }
  }

  private among(values: readonly unknown[]): string {
    const { index, label } = this.target;
    if (!index)
      throw this.personal.refusal(
        label,
        'is encrypted, so a condition on it would match nothing. Add @BlindIndex(), or filter in code.',
      );
    if (!Array.isArray(values) || !values.every(isTextOrBytes))
      throw this.personal.refusal(label, 'can be compared only with strings or buffers.');
    if (values.length === 0) return '0=1';
    const column = this.prefix + index.column.propertyPath;
    const parameters = values.map((value) =>
      internalsOf(this.builder).createParameter(new IndexParameter(index.scheme, value)),
    );
    return `(${column} IS NOT NULL AND ${column} IN (${parameters.join(', ')}))`;
  }
}

function isOperator(value: unknown): value is Operator {
  return /FindOperator|EqualOperator/.test(
    String((value as { '@instanceof'?: symbol } | undefined)?.['@instanceof']?.description),
  );
}
