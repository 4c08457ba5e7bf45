import { call } from './api.js';
import { $, count, dayOf, element, fill } from './dom.js';
import { confirmErasure, onClick, say } from './feedback.js';
import { showReceipt } from './receipt.js';

/** @typedef {{ id: string, number: number } & Record<string, any>} Customer */

/** The buttons that switch a state on and off, by the route that they call. */
const SWITCHES = {
  closure: {
    isOn: ({ erasureAt }) => Boolean(erasureAt),
    on: ['Close account', 'The account is closed. It can be reopened until its key is destroyed.'],
    off: ['Reopen account', 'The account is open again.'],
  },
  restriction: {
    isOn: ({ state }) => state === 'restricted',
    on: ['Restrict', 'The data is kept, but the application cannot read it.'],
    off: ['Lift restriction', 'The application can read the data again.'],
  },
  hold: {
    isOn: ({ holds }) => holds.length > 0,
    on: ['Place hold', 'Nothing can be erased until the hold is released.'],
    off: ['Release hold', 'The hold is released.'],
  },
};

/** One customer. It is updated in place, so that its buttons keep the focus. */
export class Card {
  /** @type {HTMLElement} */
  root = $('#customer').content.firstElementChild.cloneNode(true);

  constructor(/** @type {string} */ id, /** @type {() => Promise<void>} */ refresh) {
    this.path = `customers/${encodeURIComponent(id)}`;
    this.refresh = refresh;
    this.root.dataset.id = id;
    $('a', this.root).href = `${this.path}/export`;
    for (const route of Object.keys(SWITCHES)) onClick(this.button(route), () => this.toggle(route));
    onClick(this.button('erase'), () => (this.isErased ? this.openReceipt() : this.erase()));
    onClick(this.button('invoice'), () => this.issueInvoice());
    onClick(this.button('accounting'), () => this.readAsAccounting());
  }

  /** @type {(customer: Customer, stored: any) => void} */
  show(customer, { status, row, events, invoices }) {
    const { root } = this;
    const isErased = status.state === 'erased';
    Object.assign(this, { customer, status, isErased });
    root.dataset.state = status.state;
    $('.number', root).textContent = `no. ${customer.number}`;
    $('.badges', root).replaceChildren(...badgesFor(status).map((text) => element('li', text)));
    fill($('.clear dl', root), status.state === 'active' ? fieldsOf(customer) : remainsOf(customer, status));
    fill($('.stored dl', root), { ...fieldsOf(row), Index: row.emailIndex });
    $('summary', root).textContent = `${count(events.length, 'event')} in the append-only log`;
    $('pre', root).textContent = events
      .map(({ position, type, data }) => `${position} ${type} ${data}`)
      .join('\n\n');
    this.showInvoices(invoices);

    for (const [route, { isOn, on, off }] of Object.entries(SWITCHES)) {
      this.button(route).textContent = (isOn(status) ? off : on)[0];
      this.button(route).hidden = isErased;
    }
    this.button('erase').textContent = isErased ? 'Show receipt' : 'Erase';
    this.button('erase').classList.toggle('danger', !isErased);
    this.button('invoice').hidden = status.state !== 'active';
    this.button('accounting').hidden = status.state === 'active' || invoices.length === 0;
  }

  /** @type {(name: string) => HTMLButtonElement} */
  button(name) {
    return $(`button[name=${name}]`, this.root);
  }

  /** @type {(invoices: { number: number, billedTo: string, issuedAt: string }[]) => void} */
  showInvoices(invoices) {
    const lines = invoices.map(
      ({ number, billedTo, issuedAt }) => `Invoice ${number} of ${dayOf(issuedAt)}, to ${billedTo}`,
    );
    $('.invoices', this.root).replaceChildren(...lines.map((line) => element('li', line)));
  }

  /** @type {(route: keyof SWITCHES) => Promise<void>} */
  async toggle(route) {
    const { isOn, on, off } = SWITCHES[route];
    const wasOn = isOn(this.status);
    await call(wasOn ? 'DELETE' : 'PUT', `${this.path}/${route}`);
    await this.refresh();
    say((wasOn ? off : on)[1]);
  }

  /** @type {() => Promise<void>} */
  async erase() {
    const { name, number } = this.customer;
    const who = this.status.state === 'active' ? `${name} (no. ${number})` : `customer no. ${number}`;
    if (!(await confirmErasure(who))) return;
    const erasure = await call('DELETE', this.path);
    await this.refresh();
    showReceipt(number, erasure);
  }

  /** @type {() => Promise<void>} */
  async openReceipt() {
    showReceipt(this.customer.number, await call('GET', `${this.path}/receipt`));
  }

  /** @type {() => Promise<void>} */
  async issueInvoice() {
    await call('POST', `${this.path}/invoices`);
    await this.refresh();
    say('The invoice is kept for ten years, even if the customer is erased.');
  }

  /** @type {() => Promise<void>} */
  async readAsAccounting() {
    this.showInvoices(await call('GET', `${this.path}/invoices/for-accounting`));
    say('Accounting may read what the law makes it keep. This access was logged.');
  }
}

/** @type {(status: any) => string[]} */
function badgesFor({ state, erasureAt, holds }) {
  return [
    ...(state === 'active' ? [] : [state]),
    ...(erasureAt ? [`erasure on ${dayOf(erasureAt)}`] : []),
    ...(holds.length > 0 ? ['on hold'] : []),
  ];
}

/** @type {(customer: Record<string, any>) => Record<string, string | null>} */
function fieldsOf({ name, email, phone, born, plan }) {
  return { Name: name, 'E-mail': email, Phone: phone, Born: born, Plan: plan };
}

/**
 * Without its key, a value reads as its replacement. Two of those keep a harmless part.
 * @type {(customer: Customer, status: { state: string }) => Record<string, string | null>}
 */
function remainsOf(customer, { state }) {
  const { phone, born } = customer;
  return fieldsOf({
    ...customer,
    name: `[${state}]`,
    email: `[${state}]`,
    phone: phone && `${phone} (only the last two digits stay readable)`,
    born: born && `${born.slice(0, 4)} (only the year stays readable)`,
  });
}
