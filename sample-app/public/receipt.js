import { $, count, dayOf, fill, timeOf } from './dom.js';

/** @type {(ledger: { valid: boolean, records: number, problem?: string }) => string} */
export function verdictOn({ valid, records, problem }) {
  return valid
    ? `The ledger is intact, with ${count(records, 'record')}.`
    : `Warning: the ledger has been altered. ${problem}`;
}

/**
 * The name is gone, so the receipt goes by the customer's number.
 * @type {(number: number, erasure: { receipt: any, ledger: any }) => void}
 */
export function showReceipt(number, { receipt, ledger }) {
  const dialog = $('#receipt');
  const keptUntil = receipt.retained
    ?.map(({ until }) => until)
    .sort()
    .at(-1);
  $('h2', dialog).textContent = `Erasure receipt for customer no. ${number}`;
  $('.verdict', dialog).textContent = verdictOn(ledger);
  $('.verdict', dialog).classList.toggle('error', !ledger.valid);
  fill($('dl', dialog), {
    'Key destroyed': timeOf(receipt.erasedAt),
    'Unreadable everywhere by': timeOf(receipt.effectiveBy),
    ...(keptUntil && { 'Invoices are kept until': dayOf(keptUntil) }),
    'Ledger record': `${receipt.sequence}:${receipt.hash}`,
  });
  dialog.showModal();
}
