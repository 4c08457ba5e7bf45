import { DataSubjectId, FieldEncrypter, PersonalData, SubjectExporter } from 'nestjs-gdpr/core';
import { backfill, checkDataSource, protectDataSource, TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { ok } from 'node:assert';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { liveMegabytes, withDatabase } from './measure.mjs';

class Visit {}
PrimaryColumn('integer')(Visit.prototype, 'id');
for (const decorator of [Column('integer'), DataSubjectId()]) decorator(Visit.prototype, 'visitor');
for (const decorator of [Column('text'), PersonalData()]) decorator(Visit.prototype, 'address');
Entity('visit')(Visit);

/** Half of the rows are one subject's, so that the export is long too. */
const passesOver = (rows) =>
  withDatabase(async (url) => {
    const source = await new DataSource({
      type: 'postgres',
      url,
      entities: [Visit],
      synchronize: true,
    }).initialize();
    await source.query(
      `INSERT INTO visit SELECT n, (n % 2) * (n % 20000), 'address ' || n FROM generate_series(1, ${rows}) n`,
    );
    await source.query('ANALYZE');
    const encrypter = new FieldEncrypter(new TypeOrmCryptoEngine({ database: source }));
    protectDataSource(source, encrypter);
    const passes = {
      backfill: async (onProgress) => ok((await backfill(source, { onProgress })).changed === rows),
      check: async (onProgress) => ok((await checkDataSource(source, { onProgress })).ok),
      async export(onProgress) {
        let scanned = 0;
        for await (const { data } of new SubjectExporter(encrypter).exportSubject(0))
          onProgress({ scanned: ++scanned, data });
        ok(scanned === rows / 2);
      },
    };
    const results = {};
    for (const [name, pass] of Object.entries(passes)) {
      const [started, samples] = [performance.now(), []];
      await pass(({ scanned }) => scanned % 25_000 === 0 && samples.push(liveMegabytes()));
      results[name] = { megabytes: Math.max(...samples), seconds: (performance.now() - started) / 1000 };
    }
    await encrypter.engine.close();
    await source.destroy();
    return results;
  });

export default async function maintenance() {
  const [small, large] = [await passesOver(100_000), await passesOver(1_000_000)];
  return Object.keys(small).flatMap((name) => [
    {
      measure: `Memory of ${name}: at 1,000,000 rows / at 100,000`,
      value: large[name].megabytes / small[name].megabytes,
    },
    { measure: `Time of ${name} at 1,000,000 rows, s`, value: large[name].seconds },
  ]);
}
