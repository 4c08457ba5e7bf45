import type { RecordCodec } from '../../core/spi';
import type { PersonalColumns } from '../model/protected-entity';
import type { Row } from '../seam/internals';
import type { PersonalField } from './scope';
import type { Fold, Operand } from './syntax/predicates';
import type { Dialect } from './syntax/tokenizer';

export type TokenMaker = Pick<RecordCodec['tokens'], 'toFind' | 'isRotating'>;

/** The parameters of one statement while it is translated. */
export class Translation {
  /** The parameters that were compared with a personal column. */
  readonly used = new Set<string>();
  private count = 0;

  constructor(
    readonly dialect: Dialect,
    readonly parameters: Row,
    readonly tokens: TokenMaker,
    readonly escape: (name: string) => string,
    private readonly personal: Pick<PersonalColumns, 'refusal'>,
  ) {}

  refusal({ target }: PersonalField, problem: string): Error {
    return this.personal.refusal(target.label, problem);
  }

  /** Adds a parameter, and gives its SQL. That of a list stands for all its members. */
  bind(value: unknown, isList = false): string {
    const name = `gdpr_token_${this.count++}`;
    this.parameters[name] = value;
    return isList ? `:...${name}` : `:${name}`;
  }

  /** The values of an operand, which are many only for a list. `foldCase` does what LOWER and UPPER would. */
  valuesOf(operand: Operand, foldCase: (text: string, fold: Fold) => string): unknown[] {
    switch (operand.kind) {
      case 'literal':
        return [operand.value];
      case 'parameter': {
        this.used.add(operand.name);
        // A parameter that was never set is no NULL, and so is given as something that no comparison takes.
        const value = operand.name in this.parameters ? (this.parameters[operand.name] ?? null) : operand;
        return operand.isList && Array.isArray(value) ? value : [value];
      }
      case 'fold':
        return this.valuesOf(operand.of, foldCase).map((value) =>
          typeof value === 'string' ? foldCase(value, operand.fold) : value,
        );
      case 'concatenation': {
        const parts = operand.parts.flatMap((part) => this.valuesOf(part, foldCase));
        // Databases disagree on what NULL does to CONCAT.
        return [parts.every((part) => typeof part === 'string') ? parts.join('') : operand];
      }
      case 'name':
        return [operand];
    }
  }
}
