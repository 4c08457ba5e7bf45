import { $ } from './dom.js';

/**
 * Shows a message at the edge of the window, where it is in view however far the page is scrolled.
 * @type {(message: string, isError?: boolean) => void}
 */
export function say(message, isError = false) {
  $('#status').textContent = message;
  $('#status').classList.toggle('error', isError);
}

/**
 * Runs a button's action once at a time, and reports its failure. A disabled button would lose the focus.
 * @type {(button: HTMLElement, action: () => Promise<void>) => Promise<void>}
 */
export async function act(button, action) {
  if (button.ariaDisabled === 'true') return;
  button.ariaDisabled = 'true';
  say('');
  try {
    await action();
  } catch (error) {
    say(error.message, true);
  } finally {
    button.ariaDisabled = null;
  }
}

/** @type {(button: HTMLElement, action: () => Promise<void>) => void} */
export function onClick(button, action) {
  button.addEventListener('click', () => act(button, action));
}

/** @type {(name: string) => Promise<boolean>} */
export function confirmErasure(name) {
  const dialog = $('#confirm');
  $('h2', dialog).textContent = `Erase ${name}?`;
  dialog.returnValue = '';
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener('close', () => resolve(dialog.returnValue === 'erase'), { once: true }),
  );
}

/** After the first click of a double click, another button may be under the pointer. */
export function ignoreSecondClicks() {
  /** @type {(event: MouseEvent) => void} */
  const ignore = (event) => {
    if (event.detail < 2 || !event.target.closest('button') || event.target.closest('nav')) return;
    event.preventDefault();
    event.stopPropagation();
  };
  document.addEventListener('click', ignore, { capture: true });
}
