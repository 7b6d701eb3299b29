(** Sorted tables, and what is selected from them. *)

From Coq Require Import Bool List Lia Sorted PeanoNat.
From Steadyd Require Import Promise.
Import ListNotations.
Close Scope N_scope.

Lemma filter_none {A} (p : A -> bool) l : (forall x, In x l -> p x = false) -> filter p l = [].
Proof.
  induction l as [|x l IH]; simpl; intros none; [reflexivity|].
  rewrite (none x) by auto. auto.
Qed.

Lemma filter_all {A} (p : A -> bool) l : (forall x, In x l -> p x = true) -> filter p l = l.
Proof.
  induction l as [|x l IH]; simpl; intros all; [reflexivity|].
  rewrite (all x), IH by auto. reflexivity.
Qed.

Lemma filter_flat_map {A B} (p : B -> bool) (f : A -> list B) l :
  filter p (flat_map f l) = flat_map (fun x => filter p (f x)) l.
Proof. induction l; simpl; [|rewrite filter_app]; congruence. Qed.

Lemma flat_map_same {A B} (f g : A -> list B) l :
  (forall x, In x l -> f x = g x) -> flat_map f l = flat_map g l.
Proof. induction l; simpl; intros agree; [|rewrite agree, IHl]; auto. Qed.

Definition count {A} (p : A -> bool) l := length (filter p l).

Lemma count_at_most {A} (p : A -> bool) l : count p l <= length l.
Proof. unfold count. induction l; simpl; [|destruct (p a); simpl]; lia. Qed.

Lemma count_grows {A} (p q : A -> bool) l :
  (forall x, p x = true -> q x = true) -> count p l <= count q l.
Proof.
  unfold count. intros implies. induction l as [|x l IH]; simpl; [lia|].
  specialize (implies x). destruct (p x), (q x); simpl; lia.
Qed.

Lemma count_grows_strictly {A} (p q : A -> bool) l w :
  (forall x, p x = true -> q x = true) -> In w l -> p w = false -> q w = true -> count p l < count q l.
Proof.
  intros implies member not_p is_q. destruct (in_split _ _ member) as (before & after & ->).
  pose proof (count_grows p q before implies). pose proof (count_grows p q after implies).
  unfold count in *. rewrite !filter_app, !app_length. simpl. rewrite not_p, is_q. simpl. lia.
Qed.

Section Tables.
  Context {A : Type} (leb : A -> A -> bool) (preorder : total_preorder leb).

  Definition sorted := StronglySorted (fun a b => leb a b = true).

  Lemma leb_trans a b c : leb a b = true -> leb b c = true -> leb a c = true.
  Proof. apply preorder. Qed.

  Lemma leb_total a b : leb a b = false -> leb b a = true.
  Proof. destruct (proj1 preorder a b); congruence. Qed.

  Lemma leb_refl a : leb a a = true.
  Proof. destruct (proj1 preorder a a); assumption. Qed.

  Lemma in_insert x r table : In x (insert leb r table) <-> r = x \/ In x table.
  Proof. induction table as [|y table IH]; simpl; [|destruct (leb r y); simpl]; tauto. Qed.

  Lemma in_sort x l : In x (sort leb l) <-> In x l.
  Proof. induction l; simpl; [|rewrite in_insert]; tauto. Qed.

  Lemma sorted_head r table : sorted (r :: table) -> forall x, In x (r :: table) -> leb r x = true.
  Proof.
    intros [_ all]%StronglySorted_inv x [<-|member]; [apply leb_refl|].
    rewrite Forall_forall in all. auto.
  Qed.

  Lemma sorted_insert r table : sorted table -> sorted (insert leb r table).
  Proof.
    induction table as [|y table IH]; simpl; intros is_sorted; [repeat constructor|].
    pose proof (sorted_head _ _ is_sorted) as least.
    destruct (leb r y) eqn:first; constructor.
    - assumption.
    - apply Forall_forall. eauto using leb_trans.
    - apply IH. apply StronglySorted_inv in is_sorted. tauto.
    - apply Forall_forall. intros x [<-|member]%in_insert; auto using leb_total, in_cons.
  Qed.

  Lemma sorted_sort l : sorted (sort leb l).
  Proof. induction l; simpl; [constructor|now apply sorted_insert]. Qed.

  Lemma insert_first r table : (forall x, In x table -> leb r x = true) -> insert leb r table = r :: table.
  Proof. destruct table; simpl; intros least; [|rewrite least]; auto. Qed.

  Lemma filter_insert p r table : sorted table ->
    filter p (insert leb r table) = if p r then insert leb r (filter p table) else filter p table.
  Proof.
    induction table as [|y table IH]; intros is_sorted; [reflexivity|].
    cbn [insert]. destruct (leb r y) eqn:first.
    - rewrite insert_first; [reflexivity|].
      intros x [member _]%filter_In. eauto using leb_trans, sorted_head.
    - apply StronglySorted_inv in is_sorted as [rest _]. simpl. rewrite (IH rest).
      destruct (p y), (p r); simpl; rewrite ?first; reflexivity.
  Qed.

  Lemma filter_sort p l : filter p (sort leb l) = sort leb (filter p l).
  Proof.
    induction l as [|r l IH]; simpl; [reflexivity|].
    rewrite filter_insert, IH by apply sorted_sort. now destruct (p r).
  Qed.

  (** A test that every better route passes too picks the start of a table. *)
  Lemma sorted_split p table :
    (forall a b, leb a b = true -> p b = true -> p a = true) -> sorted table ->
    exists rest, table = filter p table ++ rest /\ forall x, In x rest -> p x = false.
  Proof.
    intros downward. induction table as [|r table IH]; intros is_sorted; [now exists []|].
    destruct (p r) eqn:passes.
    - apply StronglySorted_inv in is_sorted as [(rest & split & fails)%IH _].
      exists rest. simpl. rewrite passes. simpl. now rewrite <- split.
    - assert (fails : forall x, In x (r :: table) -> p x = false).
      { intros x member. apply not_true_is_false. intros also.
        rewrite (downward r x) in passes; eauto using sorted_head. discriminate. }
      exists (r :: table). now rewrite filter_none.
  Qed.

  Lemma select_app (keep : list A -> A -> bool) first : forall better rest,
    select keep better (first ++ rest) = select keep better first ++ select keep (better ++ first) rest.
  Proof.
    induction first as [|r first IH]; intros; simpl; [now rewrite app_nil_r|].
    now rewrite IH, <- !app_assoc.
  Qed.

  Lemma in_select (keep : list A -> A -> bool) r table : forall better,
    In r (select keep better table) -> In r table /\ exists more, keep (better ++ more) r = true.
  Proof.
    induction table as [|x table IH]; simpl; intros better; [tauto|].
    intros [here|(member & more & is_kept)%IH]%in_app_or.
    - destruct (keep better x) eqn:is_kept; [destruct here as [<-|[]]|destruct here].
      split; [auto|]. exists []. now rewrite app_nil_r.
    - split; [auto|]. exists ([x] ++ more). now rewrite app_assoc.
  Qed.
End Tables.
