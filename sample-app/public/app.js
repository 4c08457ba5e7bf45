// All text reaches the page through textContent, so what users type is never taken for markup.

/** @typedef {Record<string, string | null>} Fields */
/** @typedef {Promise<string> | undefined} Outcome What to tell the user afterwards. */

/** @type {(selector: string, within?: ParentNode) => any} */
const $ = (selector, within = document) => within.querySelector(selector);

/** @type {(method: string, path: string, body?: object) => Promise<any>} */
async function call(method, path, body) {
  const headers = body && { 'content-type': 'application/json' };
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) });
  const answer = await response.json();
  if (!response.ok) throw new Error([answer.message].flat().join('. '));
  return answer;
}

/** @type {(message: string, isError?: boolean) => void} */
function say(message, isError = false) {
  $('#status').textContent = message;
  $('#status').classList.toggle('error', isError);
}

/**
 * Runs an action, shows the customers afresh, and reports how it went.
 * @type {(button: HTMLButtonElement, action: () => Outcome) => Promise<void>}
 */
async function act(button, action) {
  button.disabled = true;
  try {
    const message = await action();
    await showCustomers();
    say(message ?? '');
  } catch (error) {
    say(error.message, true);
  } finally {
    button.disabled = false;
  }
}

/** @type {(list: HTMLElement, entries: Fields) => void} */
function fill(list, entries) {
  /** @type {(tag: string, textContent: string) => HTMLElement} */
  const element = (tag, textContent) =>
    Object.assign(document.createElement(tag), { textContent, title: textContent });
  list.replaceChildren(
    ...Object.entries(entries).flatMap(([name, value]) => [element('dt', name), element('dd', value ?? '—')]),
  );
}

/** @type {(customer: Fields) => Fields} */
function fieldsOf({ name, email, phone, born, plan }) {
  return { Name: name, 'E-mail': email, Phone: phone, Born: born, Plan: plan };
}

/** @type {(customer: Fields & { id: string }) => Promise<HTMLElement>} */
async function cardOf(customer) {
  const path = `customers/${encodeURIComponent(customer.id)}`;
  const { isErased, row, events } = await call('GET', `${path}/stored`);
  const card = $('#customer').content.firstElementChild.cloneNode(true);
  card.dataset.id = customer.id;
  card.classList.toggle('erased', isErased);
  fill($('.clear dl', card), fieldsOf(customer));
  fill($('.stored dl', card), { ...fieldsOf(row), Index: row.emailIndex });
  $('summary', card).textContent =
    `${events.length} ${events.length === 1 ? 'event' : 'events'} in the append-only log`;
  $('pre', card).textContent = events
    .map(({ position, type, data }) => `${position} ${type} ${data}`)
    .join('\n\n');
  $('.badge', card).hidden = !isErased;
  $('.actions', card).hidden = isErased;
  $('a', card).href = `${path}/export`;
  $('.danger', card).addEventListener('click', ({ target }) => act(target, () => erase(path)));
  return card;
}

/** @type {(path: string) => Promise<string>} */
async function erase(path) {
  const { receipt, ledger } = await call('DELETE', path);
  fill($('#receipt dl'), {
    Key: receipt.keys.map(({ outcome }) => outcome).join(', '),
    At: receipt.erasedAt,
    'Holds everywhere by': receipt.effectiveBy,
    Record: `${receipt.sequence}:${receipt.hash}`,
    Ledger: ledger.valid
      ? `verified, ${ledger.records} ${ledger.records === 1 ? 'record' : 'records'}`
      : ledger.problem,
  });
  $('#receipt').hidden = false;
  return 'The key is destroyed. The events are unchanged.';
}

/** @type {() => Promise<void>} */
async function showCustomers() {
  const email = $('#search input').value.trim();
  const customers = await call('GET', `customers?${new URLSearchParams({ email })}`);
  $('#customers').replaceChildren(...(await Promise.all(customers.map(cardOf))));
}

/** @type {(form: HTMLFormElement, action: (form: HTMLFormElement) => Outcome) => void} */
function onSubmit(form, action) {
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    act($('button', form), () => action(form));
  });
}

onSubmit($('#register'), async (form) => {
  await call(
    'POST',
    'customers',
    Object.fromEntries([...new FormData(form)].filter(([, value]) => value !== '')),
  );
  form.reset();
  $('#search').reset();
  return 'Registered, with a new key.';
});

onSubmit($('#search'), () => undefined);

$('#rebuild').addEventListener('click', ({ target }) =>
  act(
    target,
    async () => `Rebuilt the table from ${(await call('POST', 'projection/rebuild')).events} events.`,
  ),
);

act($('#search button'), () => undefined);
