import { FieldEncrypter, KeyService } from 'nestjs-gdpr/core';
import { SqlCryptoEngine } from 'nestjs-gdpr/sql';
import { ok } from 'node:assert';
import pg from 'pg';
import { race, withDatabase } from './measure.mjs';
import { Member } from './member.mjs';

const ERASURES = 100;

export default function erasures() {
  return withDatabase(async (url) => {
    const pool = new pg.Pool({ connectionString: url, max: 4 });
    const engine = new SqlCryptoEngine({ pool });
    const [encrypter, keys] = [new FieldEncrypter(engine), new KeyService(engine)];
    let made = 0;
    const prepare = () => encrypter.encrypt(Array.from({ length: ERASURES }, () => new Member(++made)));
    const check = async (receipts, members) => {
      ok(new Set(receipts.map(({ sequence }) => sequence)).size === ERASURES);
      ok(receipts.every(({ keys: [{ outcome }] }) => outcome === 'destroyed'));
      ok((await keys.verifyLedger(receipts)).valid);
      ok((await encrypter.decrypt(members)).every(({ name }) => name === ''));
    };
    const oneAtATime = async (members) => {
      const receipts = [];
      for (const { id } of members) receipts.push(await keys.eraseSubject(id));
      return receipts;
    };
    const atOnce = (members) => Promise.all(members.map(({ id }) => keys.eraseSubject(id)));
    const times = await race(
      { oneAtATime: { prepare, run: oneAtATime, check }, atOnce: { prepare, run: atOnce, check } },
      15,
    );
    await engine.close();
    await pool.end();
    return [
      { measure: 'Erasures a second, one at a time', value: (1000 * ERASURES) / times.oneAtATime },
      { measure: `Erasures a second, ${ERASURES} at once`, value: (1000 * ERASURES) / times.atOnce },
      {
        measure: `Time of ${ERASURES} erasures: at once / one at a time`,
        value: times.atOnce / times.oneAtATime,
        limit: 0.1,
      },
    ];
  });
}
