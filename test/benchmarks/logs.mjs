import { withRedaction } from 'nestjs-gdpr/logging';
import { ok } from 'node:assert';
import pino from 'pino';
import { race } from './measure.mjs';
import { personOf } from './people.mjs';

const LINES = 50_000;

const person = personOf('a');
const WORKS = {
  'a message alone': [1.3, (logger) => logger.info('Order shipped')],
  'nothing personal': [
    1.3,
    (logger, n) =>
      logger.info(
        { orderId: n, status: 'paid', total: { amount: 42, currency: 'EUR' }, tags: ['a', 'b'] },
        'Order shipped',
      ),
  ],
  'an error': [1.3, (logger, n, error) => logger.error({ orderId: n, err: error }, 'Order failed')],
  'a person': [undefined, (logger) => logger.info({ person }, 'Signed in')],
};

/** The lines go nowhere, since the cost of a real stream would hide that of redaction. */
function contender(options, log) {
  let last;
  const logger = pino(options, { write: (line) => (last = line) });
  const error = new Error('Out of stock');
  return {
    run() {
      for (let n = 0; n < LINES; n++) log(logger, n, error);
    },
    check: () => ok(JSON.parse(last).msg),
  };
}

export default async function* logs() {
  for (const [work, [limit, log]] of Object.entries(WORKS)) {
    const times = await race({ plain: contender({}, log), redacting: contender(withRedaction(), log) }, 9);
    yield {
      measure: `Log line with ${work}: withRedaction / plain pino`,
      value: times.redacting / times.plain,
      limit,
    };
  }
}
