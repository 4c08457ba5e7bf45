// All text reaches the page through textContent, so what users type is never taken for markup.

/** @type {(selector: string, within?: ParentNode) => any} */
export const $ = (selector, within = document) => within.querySelector(selector);

/** @type {(tag: string, textContent: string) => HTMLElement} */
export const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });

/** @type {(list: HTMLElement, entries: Record<string, string | null>) => void} */
export function fill(list, entries) {
  list.replaceChildren(
    ...Object.entries(entries).flatMap(([name, value]) => [element('dt', name), element('dd', value ?? '—')]),
  );
}

/** @type {(amount: number, noun: string) => string} */
export const count = (amount, noun) => `${amount} ${noun}${amount === 1 ? '' : 's'}`;

/** @type {(moment: string) => string} */
export const dayOf = (moment) => new Date(moment).toLocaleDateString('en-GB', { dateStyle: 'medium' });

/** @type {(moment: string) => string} */
export const timeOf = (moment) =>
  new Date(moment).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'long' });
