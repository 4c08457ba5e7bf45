import { call, request } from './api.js';
import { Card } from './card.js';
import { $, count } from './dom.js';

const PAGE_SIZE = 10;

/** The search that the list shows, which is not what the box holds until that is submitted. */
let view = { search: '', sort: 'newest', page: 1 };
/** @type {Map<string, Card>} */
let cards = new Map();
let latestLoad = 0;

/**
 * Loads the list again. A failure is noted above the list, and is no failure of the action that came before.
 * @type {(changes?: Partial<typeof view>) => Promise<void>}
 */
export async function showList(changes = {}) {
  const wanted = { ...view, ...changes };
  const thisLoad = ++latestLoad;
  const loaded = await load(wanted).catch((error) => ({ error }));
  if (thisLoad !== latestLoad) return;
  const focused = document.activeElement;
  $('#list-problem').hidden = !loaded.error;
  $('#list-problem button').onclick = () => showList(changes);
  if (loaded.error) {
    $('#list-problem span').textContent = `The list could not be loaded. ${loaded.error.message}`;
    return;
  }
  // The last page may have lost its last customer.
  if (loaded.entries.length === 0 && wanted.page > 1) return showList({ ...wanted, page: wanted.page - 1 });
  view = wanted;
  render(loaded);
  if (focused !== document.body)
    (focused.checkVisibility() ? focused : $('#count')).focus({ preventScroll: true });
}

/** @type {(step: number) => Promise<void>} */
export function turnPage(step) {
  return showList({ page: view.page + step });
}

/** @type {(wanted: typeof view) => Promise<{ total: number, entries: any[], log: string[] }>} */
async function load(wanted) {
  const response = await request(
    'GET',
    `customers?${new URLSearchParams({ ...wanted, pageSize: PAGE_SIZE })}`,
  );
  const entries = (await response.json()).map(async (customer) => {
    const path = `customers/${encodeURIComponent(customer.id)}`;
    const [stored, invoices] = await Promise.all([
      call('GET', `${path}/stored`),
      call('GET', `${path}/invoices`),
    ]);
    return { customer, stored: { ...stored, invoices } };
  });
  const [log, ...loaded] = await Promise.all([call('GET', 'log'), ...entries]);
  return { total: Number(response.headers.get('x-total-count')), entries: loaded, log };
}

/** @type {(loaded: Awaited<ReturnType<typeof load>>) => void} */
function render({ total, entries, log }) {
  cards = new Map(entries.map(({ customer: { id } }) => [id, cards.get(id) ?? new Card(id, showList)]));
  for (const { customer, stored } of entries) cards.get(customer.id).show(customer, stored);
  $('#customers').replaceChildren(...[...cards.values()].map(({ root }) => root));

  const first = (view.page - 1) * PAGE_SIZE + 1;
  const last = first + entries.length - 1;
  const found =
    total > PAGE_SIZE ? `${first} to ${last} of ${count(total, 'customer')}` : count(total, 'customer');
  $('#count').textContent =
    (total === 0 ? 'No customer' : found) + (view.search ? ` found for “${view.search}”` : '');
  $('#previous').hidden = view.page === 1;
  $('#next').hidden = last >= total;
  $('#log pre').textContent = log.join('\n') || 'Nothing yet.';
}
