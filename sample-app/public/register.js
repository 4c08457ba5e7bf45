import { ApiError, call } from './api.js';
import { $ } from './dom.js';

/**
 * Resolves to whether the customer was registered. If not, the form says what is wrong at each field.
 * @type {(form: HTMLFormElement) => Promise<boolean>}
 */
export async function register(form) {
  try {
    // The browser gives an unfinished date as no date at all.
    if (form.born.validity.badInput)
      throw new ApiError('', { born: 'Enter a whole date, or leave it empty.' });
    // FormData would silently change a broken character, and the server could then not refuse it.
    const entries = [...form.querySelectorAll('input')].map(({ name, value }) => [name, value.trim()]);
    await call('POST', 'customers', Object.fromEntries(entries.filter(([, value]) => value !== '')));
  } catch (error) {
    if (markFields(form, error.fields ?? {})) return false;
    throw error;
  }
  markFields(form, {});
  form.reset();
  return true;
}

/** @type {(form: HTMLFormElement, problems: Record<string, string>) => boolean} */
function markFields(form, problems) {
  for (const input of form.querySelectorAll('input')) {
    input.ariaInvalid = String(input.name in problems);
    $(`#${input.name}-problem`).textContent = problems[input.name] ?? '';
  }
  const first = $('[aria-invalid=true]', form);
  first?.focus();
  return first !== null;
}
