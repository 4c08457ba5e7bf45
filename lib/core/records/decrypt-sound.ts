import { DataException } from '../exceptions';
import type { Reading } from './decrypt-rows';
import type { RecordCodec } from './record-codec';
import type { RecordField, Row } from './record-store';

/** Halves the rows until the damaged ones stand alone, and leaves out their unreadable fields. An outage still throws. */
export async function decryptWhatIsSound<Field extends RecordField>(
  codec: RecordCodec,
  rows: readonly Row[],
  reading: Reading<Field>,
): Promise<Row[]> {
  const whole = await codec.decrypt(rows, reading).catch(unlessDamaged);
  if (whole) return whole;
  if (rows.length > 1) {
    const first = await decryptWhatIsSound(codec, rows.slice(0, rows.length >> 1), reading);
    return first.concat(await decryptWhatIsSound(codec, rows.slice(rows.length >> 1), reading));
  }
  const row = { ...rows[0] };
  for (const placement of reading.placements) {
    const alone = await codec.decrypt(rows, { ...reading, placements: [placement] }).catch(unlessDamaged);
    row[placement.key] = alone?.[0][placement.key];
  }
  return [row];
}

function unlessDamaged(error: unknown): undefined {
  if (error instanceof DataException) return undefined;
  throw error;
}
