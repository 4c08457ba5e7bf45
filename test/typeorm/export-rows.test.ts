import { Exclude, Expose } from 'class-transformer';
import {
  ChildEntity,
  Column,
  Entity,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
} from 'typeorm';
import { beforeEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SubjectExporter } from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { listOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

const exportFrom = (context, id, options) =>
  listOf(new SubjectExporter(context.kit.encrypter).exportSubject(id, options));

describeOnEach('an export of whole rows', (dialect) => {
  class Risk {
    @Column('int', { default: 3 }) score: number;
  }
  @Entity()
  class Customer {
    @PrimaryColumn('int') @DataSubjectId() id: number;
    @Column('text') @PersonalData() @BlindIndex() email: string;
    @Column('boolean', { default: true }) active: boolean;
    @Column('simple-json', { nullable: true }) settings: object;
    @Column('text', { select: false, nullable: true }) hash: string;
    @Column('text', { nullable: true }) @Exclude({ toPlainOnly: true }) token: string;
    @Column('text', { nullable: true }) @Exclude({ toClassOnly: true }) role: string;
    @Column(() => Risk) @Exclude() risk: Risk;
  }
  @Entity()
  @Exclude()
  class Login {
    @PrimaryColumn('int') id: number;
    @ManyToOne(() => Customer) @DataSubjectId() customer: Customer;
    @Column('text') @Expose() ip: string;
  }
  @Entity()
  class Gift {
    @PrimaryColumn('int') id: number;
    @Column('int') @DataSubjectId() giver: number;
    @Column('int') @DataSubjectId({ group: 'taker' }) taker: number;
    @Column('text') @PersonalData({ group: 'taker' }) address: string;
    @Column('int') price: number;
  }
  @Entity()
  @TableInheritance({ column: { type: 'varchar', name: 'kind' } })
  class Activity {
    @PrimaryColumn('int') id: number;
    @Column('int') @DataSubjectId() owner: number;
  }
  @ChildEntity()
  class Payment extends Activity {
    @Column('int') amount: number;
    @Column('text') @Exclude() card: string;
  }
  const context = useProtectedSource(dialect, [Customer, Login, Gift, Activity, Payment]);
  const dataOf = async (id: number, wholeRows = true) =>
    (await exportFrom(context, id, { of: Customer, wholeRows })).map(({ type, data }) => [type, data]);
  beforeEach(async () => {
    const { manager } = context.source;
    const rest = { settings: { dark: true }, hash: 'h', token: 't', role: 'admin' };
    await manager.insert(
      Customer,
      [1, 2].map((id) => ({ id, email: `canary${id}`, ...rest })),
    );
    await manager.insert(
      Login,
      [1, 2].map((id) => ({ id: 3 - id, customer: { id }, ip: `ip${id}` })),
    );
    await manager.insert(Gift, { id: 9, giver: 1, taker: 2, address: 'canary street', price: 30 });
    await manager.insert(Payment, { id: 2, owner: 1, amount: 5, card: '4111' });
  });
  const customer = (id) => [
    'Customer',
    { id, email: `canary${id}`, active: true, settings: { dark: true }, role: 'admin' },
  ];

  it('adds the undecorated columns that are not hidden, and tables with nothing encrypted', async () => {
    const records = await dataOf(1);
    expect(records).toHaveLength(4);
    expect(Object.fromEntries(records)).toEqual({
      Customer: customer(1)[1],
      Gift: { id: 9, giver: 1, price: 30 },
      Login: { ip: 'ip1' },
      Payment: { id: 2, owner: 1, amount: 5, kind: 'Payment' },
    });
    expect(await dataOf(1, false)).toEqual([['Customer', { email: 'canary1' }]]);
  });

  it("gives only the subject's own values from somebody else's row", async () => {
    expect(await dataOf(2)).toEqual([
      customer(2),
      ['Gift', { address: 'canary street' }],
      ['Login', { ip: 'ip2' }],
    ]);
  });

  it("keeps a child's excluded column out of a row that no child claims", async () => {
    await context.source.query(`UPDATE activity SET kind = 'Retired'`);
    expect(Object.fromEntries(await dataOf(1)).Activity).toEqual({
      id: 2,
      owner: 1,
      amount: 5,
      kind: 'Retired',
    });
  });

  it('refuses an option that is not a boolean', () =>
    expect(dataOf(1, 'no' as any)).rejects.toThrow('GDPR-4001'));
});

describeOnEach(
  'an export of data that is set aside',
  (dialect) => {
    const retention = { keep: { years: 10 }, overridesErasure: true };
    @Entity()
    class Invoice {
      @PrimaryColumn('int') id: number;
      @Column('int') @DataSubjectId() buyer: number;
      @Column('text') @PersonalData() note: string;
      @Column('text') @PersonalData({ retention }) address: string;
    }
    const context = useProtectedSource(dialect, [Invoice]);
    const dataOf = async (id) => (await exportFrom(context, id, { of: Invoice })).map(({ data }) => data);

    it('has restricted values, and those that are retained after an erasure', async () => {
      const values = { note: 'canary note', address: 'canary street' };
      await context.source.manager.insert(Invoice, [
        { id: 2, buyer: 1, ...values },
        { id: 1, buyer: 2, ...values },
      ]);
      await context.kit.keys.restrict(1, { of: Invoice });
      await context.kit.keys.eraseSubject(2, { of: Invoice });
      expect([await dataOf(1), await dataOf(2)]).toEqual([[values], [{ address: values.address }]]);
    });
  },
  ['sqlite'],
);

describeOnEach(
  'an export with a key for each invoice',
  (dialect) => {
    @Entity()
    class Buyer {
      @PrimaryGeneratedColumn() @DataSubjectId({ prefix: 'buyer-' }) id: number;
      @Column('text') @PersonalData() name: string;
    }
    @Entity()
    class GroupedInvoice {
      @PrimaryColumn('int') @DataSubjectId({ group: 'invoice', prefix: 'invoice-' }) id: number;
      @Column('int') @DataSubjectId({ prefix: 'buyer-' }) buyerId: number;
      @Column('text') @PersonalData({ group: 'invoice' }) address: string;
    }
    @Entity()
    class RelatedInvoice {
      @PrimaryColumn('int') @DataSubjectId({ prefix: 'related-' }) id: number;
      @ManyToOne(() => Buyer) buyer: Buyer;
      @Column('text') @PersonalData() address: string;
    }
    @Entity()
    class LooseInvoice {
      @PrimaryGeneratedColumn() @DataSubjectId({ prefix: 'buyer-' }) id: number;
      @Column('text') @PersonalData() address: string;
    }
    @Entity()
    class Line {
      @PrimaryColumn('int') id: number;
      @Column('int') @DataSubjectId({ prefix: 'invoice-' }) invoiceId: number;
      @Column('text') @PersonalData() dedication: string;
    }
    const context = useProtectedSource(dialect, [Buyer, Line, GroupedInvoice, RelatedInvoice, LooseInvoice]);
    const textOf = async (id, options) => JSON.stringify(await exportFrom(context, id, options));
    beforeEach(async () => {
      const { manager } = context.source;
      await manager.insert(Buyer, [{ name: 'Ann' }, { name: 'Bob' }]);
      await manager.insert(GroupedInvoice, [
        { id: 1, buyerId: 2, address: "Bob's street" },
        { id: 2, buyerId: 2, address: "Bob's lane" },
      ]);
      await manager.insert(RelatedInvoice, { id: 1, buyer: { id: 2 }, address: "Bob's road" });
      await manager.insert(Line, { id: 5, invoiceId: 1, dedication: 'From Bob' });
      await manager.insert(LooseInvoice, { address: "Bob's way" });
    });

    it.each([
      { of: Buyer },
      { of: [Buyer, RelatedInvoice] },
      { of: Buyer, prefixes: ['invoice-', 'related-'] },
      { of: [Buyer, GroupedInvoice], groups: ['', 'invoice'] },
    ])("leaves out the invoice whose number is the buyer's id (%#)", async (options) => {
      for (const wholeRows of [false, true]) {
        const records = await exportFrom(context, 1, { ...options, wholeRows });
        expect(records.map(({ data }) => data)).toEqual([expect.objectContaining({ name: 'Ann' })]);
      }
    });

    it("keeps an invoice that is the buyer's, or that is asked for by itself", async () => {
      expect(await textOf(2, { of: Buyer, prefixes: ['invoice-'] })).toContain("Bob's lane");
      expect(await textOf(1, { of: RelatedInvoice })).toContain("Bob's road");
    });

    it('throws if nothing says which of two numbered rows is meant', async () => {
      await expect(textOf(1, { prefixes: ['buyer-'] })).rejects.toThrow(/GDPR-4008: Buyer and LooseInvoice/);
    });
  },
  ['sqlite', 'postgres'],
);
