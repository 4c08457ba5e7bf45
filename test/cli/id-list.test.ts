import iconv from 'iconv-lite';
import { describe, expect, it } from 'vitest';
import { readIdList } from '../../lib/cli/id-list/id-list';

const read = (content: string | Buffer, options = {}) => readIdList(Buffer.from(content), options);
const idsIn = (content: string | Buffer, options = {}) =>
  read(content, options).map(({ id, doubt }) => doubt ?? id);
const column = 'Id';

describe('a list of ids', () => {
  it.each([
    ['a\nb', {}],
    ['\r\n a \r\n\r\n"b"\r\na\r\n', {}],
    ['a\rb\r\x1a', {}],
    ['a;;\n;;\nb;;', {}],
    ['a\u00a0\n\u200bb', {}],
    ['name,id\n"Doe, Jo\nSr.",a\n,\nx,b\n', { column }],
    ['Erasure requests, "May\n\nname;ID \nx,y;a\n;\nz;b', { column }],
    ['id\tname\na\t5" disk\nb\t', { column }],
    ['sep=;\nid;a,b\na;1\nb;2', { column }],
    ['Id\n\nid,name\na,x\nb,y', { column }],
    ['id\n"=""a"""\nb', { column }],
    ['name, id\nx, "a"\ny, b', { column }],
  ])('reads %j', (content, options) => {
    expect(idsIn(content, options)).toEqual(['a', 'b']);
  });

  it.each([
    ['utf-8', true],
    ['utf-16le', true],
    ['utf-16be', true],
    ['utf-16le', false],
    ['utf-16be', false],
    ['utf-32le', true],
  ])('reads %s (mark: %s)', (encoding, addBOM) => {
    expect(idsIn(iconv.encode('id;name\r\nzoë;x\r\n', encoding, { addBOM }), { column })).toEqual(['zoë']);
  });

  it('reads a Windows code page, and doubts only an id that depends on which', () => {
    const bytes = iconv.encode('Löschanträge\nid;name\na;Müller\nłukasz;x', 'windows-1250');
    expect(idsIn(bytes, { column })).toEqual(['a', expect.stringMatching(/--encoding/)]);
    expect(idsIn(bytes, { column, encoding: 'cp1250' })).toEqual(['a', 'łukasz']);
  });

  it.each(['zoë', 'müller@example.com', '김민준'])('doubts %s only in decomposed form', (id) => {
    expect(idsIn(id.normalize('NFC'))).toEqual([id]);
    expect(idsIn(id.normalize('NFD'))).toEqual([expect.stringMatching(/decomposed form/)]);
  });

  it.each([
    '1.23E+11',
    '1,23E+11',
    '1234567890123450',
    '42.0',
    '"1,234"',
    '1 234',
    '3-Mar',
    '2024-03-01',
    '#####',
    '#N/A',
    "'007",
    'NULL',
    'customer_id',
    'Total: 2',
  ])('doubts %s', (id) => {
    expect(read(`17\n${id}\n18`).map(({ line, doubt }) => doubt && line)).toEqual([undefined, 2, undefined]);
  });

  it.each([
    ['a\nb,c', {}, /Line 2 has several columns/],
    ['id,id\na,b', { column }, /Line 1 has that column twice/],
    ['name,id\n"x\ny",a\nDoe, Jo,b', { column }, /Line 4 has 3 columns/],
    ['name,id\nx,a\ny,', { column }, /Line 3 has no id/],
    ['id,name\na,x\nb', { column }, /Line 3 has 1 of/],
    ['id,name\na,x\nb,"y\nc,z', { column }, /Line 3 opens a quote/],
    ['name\nx', { column }, /Check --column/],
    ['\n\n', {}, /lists no ids/],
    ['PK\x03\x04', {}, /Save it as CSV/],
  ])('stops at %j', (content, options, reason) => {
    expect(() => read(content, options)).toThrow(reason);
  });
});
