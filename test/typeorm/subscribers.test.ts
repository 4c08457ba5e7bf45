import { Column, Entity, ManyToOne, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { afterEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { describeOnEach } from '../support/databases';
import { failureOf, gate } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('client')
class Client {
  @PrimaryColumn('varchar') @DataSubjectId() id: string;
  @Column('text') @PersonalData() name: string;
  @Column('simple-array', { nullable: true }) @PersonalData() phones: string[];
  @Column('text', { nullable: true }) login: string;
}

@Entity('ticket')
class Ticket {
  @PrimaryColumn('int') id: number;
  @ManyToOne(() => Client, { createForeignKeyConstraints: false }) client: Client;
}

@Entity('audit')
class Audit {
  @PrimaryGeneratedColumn() id: number;
  @Column('simple-json', { nullable: true }) data: any;
  @Column('text', { nullable: true }) field: string;
  @Column('text', { nullable: true }) text: string;
  @Column('text', { nullable: true }) name: string;
}

@Entity('protected_audit')
class ProtectedAudit {
  @PrimaryColumn('varchar') @DataSubjectId() clientId: string;
  @Column('text', { nullable: true }) @PersonalData() text: string;
}

describeOnEach(
  'a subscriber that writes an audit table',
  (dialect) => {
    const db = useProtectedSource(dialect, [Client, Ticket, Audit, ProtectedAudit]);
    const clients = () => db.repository(Client);
    const client = () => ({ id: 'a', name: 'canary', phones: ['canary 555-0101'] });
    const subscribe = (hooks: object) => db.source.subscribers.push({ listenTo: () => Client, ...hooks });
    afterEach(() => void db.source.subscribers.splice(0));

    it.each<[string, (entity) => [any, object]]>([
      ['the object', (entity) => [Audit, { data: entity }]],
      ['a copy of it', (entity) => [Audit, { data: { after: { name: entity.name } } }]],
      ['its JSON', (entity) => [Audit, { text: JSON.stringify(entity) }]],
      ['a row for each field', (entity) => [Audit, { field: 'name', text: entity.name }]],
      ['a column of the same name', (entity) => [Audit, { name: entity.name }]],
      ['a sentence', (entity) => [Audit, { text: `Call ${entity.phones[0]} now` }]],
    ])('is refused for %s', async (_name, auditOf) => {
      subscribe({ afterInsert: ({ entity, manager }) => manager.save(...auditOf(entity)) });
      expect((await failureOf(clients().save(client()))).message).toMatch(
        /4103.*subscriber's copy of Client\./,
      );
      expect(await db.rows(Client)).toEqual([]);
    });

    it('is refused for old values, for a builder, and on another connection', async () => {
      await clients().save(client());
      subscribe({
        beforeUpdate: ({ entity, databaseEntity }) =>
          db.source.manager.insert(Audit, { data: { ...(databaseEntity ?? entity) } }),
      });
      expect((await failureOf(clients().save({ id: 'a', login: 'ada' }))).code).toBe('GDPR-4103');
      expect((await failureOf(clients().update('a', { name: 'canary 2' }))).code).toBe('GDPR-4103');
    });

    it('is refused when it keeps the object until the commit', async () => {
      const kept = [];
      subscribe({
        afterInsert: ({ entity }) => void kept.push(entity),
        beforeTransactionCommit: ({ manager }) => manager.insert(Audit, { data: kept }),
      });
      expect((await failureOf(clients().save(client()))).code).toBe('GDPR-4103');
    });

    it('is refused for a relation or another entity inside an entity that has no personal data', async () => {
      await clients().save(client());
      subscribe({
        listenTo: () => Ticket,
        afterInsert: ({ entity, manager }) => manager.insert(Audit, { text: JSON.stringify(entity) }),
      });
      const tickets = db.repository(Ticket);
      expect((await failureOf(tickets.save({ id: 1, client: client() }))).code).toBe('GDPR-4103');
      const withAuthor = { id: 1, notes: [{ author: clients().create(client()) }] };
      expect((await failureOf(tickets.save(withAuthor))).code).toBe('GDPR-4103');
      await tickets.save({ id: 2, client: { id: 'a' } });
      expect(await db.rows(Audit)).toHaveLength(1);
    });

    it.each(['beforeTransactionCommit', 'afterTransactionCommit'])(
      'is refused for a copy that waits for %s, though the entity has changed since',
      async (hook) => {
        const copies = [];
        subscribe({
          afterInsert: ({ entity }) => void copies.push({ name: entity.name }),
          [hook]: ({ manager }) => copies.length && manager.insert(Audit, { data: copies.splice(0) }),
        });
        const saving = db.source.transaction(async (manager) => {
          const saved = await manager.save(Client, client());
          saved.name = 'other';
        });
        expect((await failureOf(saving)).code).toBe('GDPR-4103');
        expect(await db.rows(Audit)).toEqual([]);
      },
    );

    it('is refused for a row that it loads', async () => {
      await clients().save(client());
      subscribe({
        afterUpdate: async ({ manager }) =>
          manager.insert(Audit, { text: JSON.stringify(await manager.findOneBy(Client, { id: 'a' })) }),
      });
      expect((await failureOf(clients().update('a', { login: 'ada' }))).code).toBe('GDPR-4103');
      expect(await db.rows(Audit)).toEqual([]);
    });

    it('forgets the values of a transaction when it ends, and does not hinder its other writes', async () => {
      const waiting = [];
      subscribe({
        afterInsert() {},
        beforeTransactionCommit: ({ manager }) => waiting.length && manager.insert(Audit, waiting.splice(0)),
      });
      const runner = db.source.createQueryRunner();
      await runner.manager.transaction(async (manager) => {
        await manager.save(Client, { id: 'a', name: 'Springfield' });
        await manager.insert(Audit, { name: 'Springfield' });
      });
      waiting.push({ name: 'Springfield' });
      await runner.manager.transaction(async () => {}).finally(() => runner.release());
      expect(await db.rows(Audit)).toHaveLength(2);
    });

    it('may store what is not personal, and what is encrypted', async () => {
      subscribe({
        async afterInsert({ entity, manager }) {
          await manager.insert(Audit, {
            data: { id: entity.id, changed: Object.keys(entity) },
            text: entity.login,
          });
          await manager.insert(ProtectedAudit, { clientId: entity.id, text: JSON.stringify(entity) });
        },
      });
      await clients().save([client(), { id: 'b', name: 'bob', login: 'bob' }]);
      expect([(await db.rows(Audit)).length, (await db.rows(ProtectedAudit)).length]).toEqual([2, 2]);
    });

    it('does not hinder another call that happens to write the same value', async () => {
      const [entered, released] = [gate(), gate()];
      subscribe({ beforeInsert: () => (entered.open(), released.opened) });
      const inserting = clients().insert({ id: 'a', name: 'Springfield' });
      await entered.opened;
      await db.repository(Audit).insert({ name: 'Springfield' }).finally(released.open);
      await inserting;
      expect(await db.rows(Audit)).toHaveLength(1);
    });
  },
  ['sqlite', 'postgres'],
);
