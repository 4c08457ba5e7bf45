const BASE = 'typeorm-encrypted';

const rounded = (value) =>
  value >= 100 ? Math.round(value).toLocaleString('en') : value.toFixed(value >= 10 ? 1 : 2);
const against = (value, limit) => (limit ? `${limit} ${value <= limit ? 'met' : '**missed**'}` : '');
const table = (header, rows) =>
  rows.length
    ? [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |\n`).join('')
    : '';

export function markdownOf(results) {
  const races = results
    .filter(({ times }) => times)
    .map(({ work, times, targets = [] }) => {
      const share = (name) => (times[name] ? rounded(times[name] / times[BASE]) : '');
      const [native, fallback] = ['native', 'fallback'].flatMap((name, at) => [
        [share(name), against(times[name] / times[BASE], targets[at])],
      ]);
      return [work, ...native, ...fallback, share('cloak'), share('none'), rounded(times[BASE])];
    });
  const measures = results
    .filter(({ measure }) => measure)
    .map(({ measure, value, limit }) => [measure, rounded(value), against(value, limit)]);
  const header = ['Work', 'Native', 'Target', 'Fallback', 'Target', 'cloak', 'No encryption', `${BASE}, ms`];
  return `${table(header, races)}\n${table(['Measure', 'Result', 'Target'], measures)}`;
}

export function chartOf(results) {
  const rows = results.filter(({ times }) => times);
  const [left, unit, top, height] = [300, 300, 56, 38];
  const bottom = top + rows.length * height;
  const colours = { native: '#2450c8', fallback: '#9db3ee' };
  const text = (x, y, content, anchor = 'start') =>
    `<text x="${Math.round(x)}" y="${y}" text-anchor="${anchor}">${content}</text>`;
  const bar = (x, y, width, name) =>
    `<rect x="${x}" y="${y}" width="${Math.round(width)}" height="13" fill="${colours[name]}"/>`;
  const bars = rows.flatMap(({ work, times }, row) => [
    text(left - 10, top + row * height + 18, work.replaceAll('`', ''), 'end'),
    ...Object.keys(colours).map((name, at) => {
      const [share, y] = [times[name] / times[BASE], top + row * height + at * 14];
      return bar(left, y, share * unit, name) + text(left + share * unit + 5, y + 11, share.toFixed(2));
    }),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 ${bottom + 10}" font-family="sans-serif" font-size="12" fill="#1b2430">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(16, 22, `Time as a share of ${BASE}'s. Shorter is faster.`),
    ...Object.keys(colours).map((name, at) => bar(16 + at * 80, 32, 13, name) + text(34 + at * 80, 43, name)),
    `<path d="M${left + unit} 48V${bottom}" stroke="#b3261e" stroke-dasharray="4 3"/>${text(left + unit, 42, BASE, 'middle')}`,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
