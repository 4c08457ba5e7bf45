import { DataSource, type EntityManager } from 'typeorm';
import { protectDataSource } from '../../../lib/typeorm';
import { kitOn } from '../../support/kit';
import { entitiesOf, type Shape } from './entities';

const ENTITY_HOOKS = ['Insert', 'Update', 'Remove', 'SoftRemove', 'Recover'].flatMap((step) => [
  `before${step}`,
  `after${step}`,
]);
const TRANSACTION_HOOKS = ['Start', 'Commit', 'Rollback'].map((step) => `afterTransaction${step}`);

/** One side of the comparison: a database, its entities, and what its subscriber has heard. */
export class World {
  readonly Person: any;
  readonly Memo: any;
  readonly source: DataSource;
  private heard: unknown[] = [];
  /** Generated ids differ between the two sides, so each is shown as the code of its person. */
  private readonly codes = new Map<string, string>();
  private ids = new Map<string, unknown>();

  constructor(
    readonly shape: Shape,
    options: any,
    isProtected: boolean,
  ) {
    ({ Person: this.Person, Memo: this.Memo } = entitiesOf(shape, isProtected));
    this.source = new DataSource({
      ...options,
      entities: [this.Person, this.Memo],
      synchronize: true,
      dropSchema: true,
    });
    if (isProtected) protectDataSource(this.source, kitOn().encrypter);
  }

  async open() {
    await this.source.initialize();
    const subscriber = {};
    for (const hook of ENTITY_HOOKS) {
      subscriber[hook] = ({ entity, metadata, updatedColumns }) => {
        const { code, email, name, tags, text, address } = entity ?? {};
        const updated = updatedColumns?.map(({ propertyPath }) => propertyPath);
        this.heard.push([
          hook,
          metadata.name,
          { code, email, name, tags, text, city: address?.city, updated },
        ]);
      };
    }
    for (const hook of TRANSACTION_HOOKS) subscriber[hook] = () => void this.heard.push([hook]);
    this.source.subscribers.push(subscriber);
    return this;
  }

  /** The id of the person with this code as of the last step, or one that nobody has. */
  idOf(code: string) {
    const nobody = { given: code, increment: 999_999, uuid: '00000000-0000-4000-8000-000000000000' };
    return this.ids.get(code) ?? nobody[this.shape.id];
  }

  async learnIds(manager: EntityManager = this.source.manager) {
    const rows = await manager.query('SELECT id, code FROM person');
    this.ids = new Map(rows.map(({ id, code }) => [code, id]));
    for (const { id, code } of rows) this.codes.set(String(id), code);
  }

  takeHeard() {
    return this.heard.splice(0).map((entry) => JSON.stringify(entry));
  }

  /** Every row as the application sees it. */
  async contents() {
    const people = await this.source.manager.find(this.Person, {
      withDeleted: true,
      relations: { memos: true },
      order: { code: 'ASC', memos: { number: 'ASC' } },
    } as any);
    return this.comparable(people);
  }

  async storedText() {
    return JSON.stringify([
      await this.source.query('SELECT * FROM person'),
      await this.source.query('SELECT * FROM memo'),
    ]);
  }

  /** Leaves out what must differ: generated ids, times, and the driver's raw answer, which holds ciphertext. */
  comparable(value: unknown) {
    const text = JSON.stringify(value ?? null, (key, part) => {
      if (key === 'raw') return undefined;
      if (key === 'deletedAt') return part && 'a time';
      const isGeneratedId = key === 'id' && part != null && this.shape.id !== 'given';
      return isGeneratedId ? (this.codes.get(String(part)) ?? 'the id of no row') : part;
    });
    return JSON.parse(text);
  }
}
