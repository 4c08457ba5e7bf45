import type { Repository } from 'typeorm';
import type { Customer } from './customer.entity';
import type { SearchDto } from './dtos';

/** One page, and how many there are in all. It is ordinary TypeORM, although names and addresses are encrypted. */
export function findCustomers(
  customers: Repository<Customer>,
  { email, search, sort, page, pageSize }: SearchDto,
): Promise<[Customer[], number]> {
  const query = customers.createQueryBuilder('customer');
  if (email) query.andWhere({ email });
  if (search) {
    // What the user typed is text, so its % and _ must not be wildcards.
    const pattern = `%${search.replace(/[!%_]/g, '!$&')}%`;
    query.andWhere(`(customer.email = :search OR LOWER(customer.name) LIKE LOWER(:pattern) ESCAPE '!')`, {
      search,
      pattern,
    });
  }
  if (sort !== 'newest') query.orderBy('customer.name', sort === 'name' ? 'ASC' : 'DESC', 'NULLS LAST');
  return query
    .addOrderBy('customer.number', 'DESC')
    .offset((page - 1) * pageSize)
    .limit(pageSize)
    .getManyAndCount();
}
