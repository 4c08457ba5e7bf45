import { call } from './api.js';
import { $, count } from './dom.js';
import { act, ignoreSecondClicks, onClick, say } from './feedback.js';
import { showList, turnPage } from './list.js';
import { verdictOn } from './receipt.js';
import { register } from './register.js';

const [registration, searchForm] = [$('#register'), $('#search')];

/** @type {() => Promise<void>} */
const search = () =>
  showList({ search: searchForm.search.value.trim(), sort: searchForm.sort.value, page: 1 });

ignoreSecondClicks();

registration.addEventListener('submit', (event) => {
  event.preventDefault();
  act($('button', registration), async () => {
    if (!(await register(registration))) return;
    // The new customer heads the list only with no search and the newest first.
    searchForm.reset();
    await search();
    say('Registered, with a new key.');
  });
});

searchForm.addEventListener('submit', (event) => {
  event.preventDefault();
  search();
});
searchForm.sort.addEventListener('change', search);

onClick($('#previous'), () => turnPage(-1));
onClick($('#next'), () => turnPage(1));

onClick($('#rebuild'), async () => {
  const { events } = await call('POST', 'projection/rebuild');
  await showList();
  say(`Rebuilt the table from ${count(events, 'event')}.`);
});

onClick($('#verify'), async () => {
  const ledger = await call('GET', 'ledger');
  say(verdictOn(ledger), !ledger.valid);
});

showList();
